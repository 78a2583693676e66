"""Runs the migration guide's commands verbatim, on a database created by the real better-auth."""

import json
import subprocess
import time
from collections import Counter

import pytest

from conftest import ROOT, code_block

MODEL = "lab/model"
HOUR_MILLIS = 60 * 60 * 1000

KEYS = {
    "ada": {
        "known": {},
        "live": {"prefix": "acme_", "rateLimitEnabled": False},
        "expires later": {"expiresIn": 3600},
        "disabled": {},
        "no uses left": {"remaining": 1},
        "refilled": {"remaining": 1, "refillAmount": 50, "refillInterval": 1000},
        "two a minute": {"rateLimitMax": 2, "rateLimitTimeWindow": 60_000},
        "deleted": {},
    },
    "bob": {
        "three a day": {"rateLimitMax": 3, "rateLimitTimeWindow": 24 * HOUR_MILLIS},
        "disabled later": {},
        "deleted later": {},
        "used up later": {"remaining": 1},
    },
    "cy": {"only key, deleted later": {}},
}


class Migration:
    """better-auth and Keyward, with an operator's shell in the folder of better-auth's database."""

    def __init__(self, dev):
        self.dev, self.keys, self.variables = dev, {}, {}

    def better_auth(self, command, argument):
        script = ["node", ROOT / "tests/outside/better_auth.mjs", command, json.dumps(argument)]
        return json.loads(subprocess.check_output(script, cwd=self.dev.folder))

    def create(self, user, keys):
        self.keys |= self.better_auth("create", {"user": user, "keys": keys})

    def change(self, command, name):
        self.better_auth(command, self.keys[name])

    def verify_with_better_auth(self, names):
        return self.better_auth("verify", [self.keys[name]["key"] for name in names])

    def verify_with_keyward(self, names):
        bodies = ({"key": self.keys[name]["key"], "model": MODEL} for name in names)
        return [self.dev.http.post("verify", json=body).json()["code"] for body in bodies]

    def run(self, containing, before="", then=""):
        script = before + code_block("docs/guides/migrate-keys.md", containing) + then
        return self.dev.shell(script, **self.variables)

    def export(self):
        self.run("sqlite3")

    def import_all(self):
        (self.dev.folder / "known.txt").write_text(self.keys["known"]["key"])
        self.export()
        dry_run = self.run("--dry-run", before="exec 2>&1\n")
        self.variables["GROUP_ID"] = self.run("group create", then='echo "$GROUP_ID"').strip()
        self.run("--inherit-models\n")
        return dry_run

    def catch_up(self):
        self.export()
        self.run("> sync.json")
        self.run("key update")


@pytest.fixture
def migration(dev):
    # Daily counts would reset in the middle of a test.
    if (until_midnight := -time.time() % (24 * 60 * 60)) < 120:
        time.sleep(until_midnight)
    return Migration(dev)


def admitted(verdicts):
    return [name for name, code in verdicts if code == "VALID"]


def test_keyward_and_better_auth_give_each_key_the_same_verdict(migration):
    for user, keys in KEYS.items():
        migration.create(user, keys)
    migration.change("disable", "disabled")
    migration.change("delete", "deleted")
    assert migration.verify_with_better_auth(["no uses left", "refilled"]) == ["VALID"] * 2
    # better-auth deletes expired rows on every call, so this key is created last.
    migration.create("di", {"expired": {"expiresIn": 1}})
    time.sleep(1.1)

    dry_run = migration.import_all()
    assert ",expired," in (migration.dev.folder / "keys.csv").read_text()
    assert not any(created["key"] in dry_run for created in migration.keys.values())

    migration.change("disable", "disabled later")
    migration.change("delete", "deleted later")
    migration.change("delete", "only key, deleted later")
    assert migration.verify_with_better_auth(["used up later"]) == ["VALID"]
    migration.create("ed", {"made later": {}})
    migration.catch_up()

    assert "VALID" in migration.run("key verify")
    unused = {line.split("\t")[2] for line in migration.run("last_used_at").splitlines()}
    live = {"live", "expires later", "refilled", "two a minute", "three a day", "made later"}
    assert unused - {"known"} == live

    # Four calls each, to reach the limits.
    calls = [name for name in migration.keys for _ in range(4)]
    theirs, ours = (
        list(zip(calls, verify(calls), strict=True))
        for verify in (migration.verify_with_better_auth, migration.verify_with_keyward)
    )
    assert admitted(ours) == admitted(theirs)
    expected = dict.fromkeys(live | {"known"}, 4) | {"two a minute": 2, "three a day": 3}
    assert Counter(admitted(ours)) == expected
    last_verdicts = dict(ours)
    assert last_verdicts["no uses left"] == last_verdicts["used up later"] == "DISABLED"
    assert last_verdicts["two a minute"] == "RATE_LIMITED"
    assert migration.run("last_used_at") == ""


def test_a_key_awaiting_a_refill_is_valid_immediately_after_import(migration):
    waiting = {"remaining": 1, "refillAmount": 5, "refillInterval": HOUR_MILLIS}
    migration.create("ada", {"known": {}, "waiting": waiting})
    assert migration.verify_with_better_auth(["waiting"] * 2) == ["VALID", "USAGE_EXCEEDED"]
    assert "not carried" in migration.import_all().lower()
    assert migration.verify_with_keyward(["waiting"]) == ["VALID"]


def test_rollback_lists_each_key_that_changed_in_keyward(migration):
    migration.create("ada", {"known": {}, "revoked": {}, "paused": {}})
    migration.import_all()
    migration.catch_up()
    for name, command in [("revoked", "revoke"), ("paused", "update --pause")]:
        migration.dev.shell(
            f'printf %s "$KEY" | keyward key {command}', KEY=migration.keys[name]["key"]
        )
    customer = migration.keys["known"]["user"]
    migration.dev.shell(f"keyward key create --customer {customer} --name minted")

    migration.export()
    *changed, minted = migration.run("back.json").splitlines()

    rows = (migration.dev.folder / "keys.csv").read_text().splitlines()
    assert len(changed) == 2 and minted.endswith(" minted")
    for line, name in zip(changed, ["revoked", "paused"], strict=True):
        number = int(line.split(":")[0].removeprefix("line "))
        assert name in line and migration.keys[name]["id"] in rows[number - 1]
        migration.change("disable", name)
    assert migration.verify_with_better_auth(migration.keys) == [
        "VALID",
        "KEY_DISABLED",
        "KEY_DISABLED",
    ]


def test_rollback_lists_a_resumed_key_and_leaves_it_valid(migration):
    migration.create("ada", {"known": {}, "topped up": {"remaining": 1}})
    assert migration.verify_with_better_auth(["topped up"]) == ["VALID"]
    migration.import_all()
    key = migration.keys["topped up"]["key"]
    migration.dev.shell('printf %s "$KEY" | keyward key update --resume', KEY=key)
    migration.create("bob", {"made later": {"rateLimitMax": 1, "rateLimitTimeWindow": 60_000}})

    migration.export()
    (line,) = migration.run("back.json").splitlines()

    assert "active in Keyward, but paused in the file" in line
    verdicts = migration.verify_with_keyward(["topped up", "made later", "made later"])
    assert verdicts == ["VALID", "VALID", "RATE_LIMITED"]


def test_rollback_lists_a_revoked_exhausted_key_and_a_removed_limit(migration):
    migration.create("ada", {"known": {}, "spent": {"remaining": 1}, "freed": {}})
    assert migration.verify_with_better_auth(["spent"]) == ["VALID"]
    migration.import_all()
    for name, command in [("spent", "revoke"), ("freed", "update --no-limits")]:
        migration.dev.shell(
            f'printf %s "$KEY" | keyward key {command}', KEY=migration.keys[name]["key"]
        )

    migration.export()

    assert migration.run("back.json").splitlines() == [
        "line 3: this key is revoked in Keyward, and stays revoked",
        "line 4: the file has usage_limits that this key lacks here",
    ]
