"""The cut-over guide, run as written on a database that the real better-auth has just made."""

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


class Move:
    """Both systems, and an operator's shell in the folder of the library's database."""

    def __init__(self, dev):
        self.dev, self.keys, self.variables = dev, {}, {}

    def library(self, command, argument):
        script = ["node", ROOT / "tests/outside/better_auth.mjs", command, json.dumps(argument)]
        return json.loads(subprocess.check_output(script, cwd=self.dev.folder))

    def create(self, user, keys):
        self.keys |= self.library("create", {"user": user, "keys": keys})

    def change(self, command, name):
        self.library(command, self.keys[name])

    def ask_library(self, names):
        return self.library("verify", [self.keys[name]["key"] for name in names])

    def ask_keyward(self, names):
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
        rehearsal = self.run("--dry-run", before="exec 2>&1\n")
        self.variables["GROUP_ID"] = self.run("group create", then='echo "$GROUP_ID"').strip()
        self.run("--inherit-models\n")
        return rehearsal

    def catch_up(self):
        self.export()
        self.run("> sync.json")
        self.run("key update")


@pytest.fixture
def move(dev):
    # A day's count would reset in the middle of a case.
    if (until_midnight := -time.time() % (24 * 60 * 60)) < 120:
        time.sleep(until_midnight)
    return Move(dev)


def admitted(answers):
    return [name for name, code in answers if code == "VALID"]


def test_each_key_gets_the_same_answer_from_keyward_as_from_better_auth(move):
    for user, keys in KEYS.items():
        move.create(user, keys)
    move.change("disable", "disabled")
    move.change("delete", "deleted")
    assert move.ask_library(["no uses left", "refilled"]) == ["VALID"] * 2
    # The library sweeps expired rows away whenever it is called, so this key comes last.
    move.create("di", {"expired": {"expiresIn": 1}})
    time.sleep(1.1)

    rehearsal = move.import_all()
    assert ",expired," in (move.dev.folder / "keys.csv").read_text()
    assert not any(made["key"] in rehearsal for made in move.keys.values())

    move.change("disable", "disabled later")
    move.change("delete", "deleted later")
    move.change("delete", "only key, deleted later")
    assert move.ask_library(["used up later"]) == ["VALID"]
    move.create("ed", {"made later": {}})
    move.catch_up()

    assert "VALID" in move.run("key verify")
    unused = {line.split("\t")[2] for line in move.run("last_used_at").splitlines()}
    live = {"live", "expires later", "refilled", "two a minute", "three a day", "made later"}
    assert unused - {"known"} == live

    # Four calls each, to reach the limits.
    calls = [name for name in move.keys for _ in range(4)]
    theirs, ours = (
        list(zip(calls, ask(calls), strict=True)) for ask in (move.ask_library, move.ask_keyward)
    )
    assert admitted(ours) == admitted(theirs)
    expected = dict.fromkeys(live | {"known"}, 4) | {"two a minute": 2, "three a day": 3}
    assert Counter(admitted(ours)) == expected
    last_answers = dict(ours)
    assert last_answers["no uses left"] == last_answers["used up later"] == "DISABLED"
    assert last_answers["two a minute"] == "RATE_LIMITED"
    assert move.run("last_used_at") == ""


def test_a_key_that_waits_for_its_refill_works_at_once_as_the_guide_says(move):
    waiting = {"remaining": 1, "refillAmount": 5, "refillInterval": HOUR_MILLIS}
    move.create("ada", {"known": {}, "waiting": waiting})
    assert move.ask_library(["waiting"] * 2) == ["VALID", "USAGE_EXCEEDED"]
    assert "not carried" in move.import_all().lower()
    assert move.ask_keyward(["waiting"]) == ["VALID"]


def test_going_back_names_each_key_that_changed_in_keyward(move):
    move.create("ada", {"known": {}, "revoked": {}, "paused": {}})
    move.import_all()
    move.catch_up()
    for name, command in [("revoked", "revoke"), ("paused", "update --pause")]:
        move.dev.shell(f'printf %s "$KEY" | keyward key {command}', KEY=move.keys[name]["key"])
    customer = move.keys["known"]["user"]
    move.dev.shell(f"keyward key create --customer {customer} --name minted")

    move.export()
    *changed, minted = move.run("back.json").splitlines()

    rows = (move.dev.folder / "keys.csv").read_text().splitlines()
    assert len(changed) == 2 and minted.endswith(" minted")
    for line, name in zip(changed, ["revoked", "paused"], strict=True):
        number = int(line.split(":")[0].removeprefix("line "))
        assert name in line and move.keys[name]["id"] in rows[number - 1]
        move.change("disable", name)
    assert move.ask_library(move.keys) == ["VALID", "KEY_DISABLED", "KEY_DISABLED"]


def test_going_back_names_a_key_that_was_topped_up_here_and_leaves_it_working(move):
    move.create("ada", {"known": {}, "topped up": {"remaining": 1}})
    assert move.ask_library(["topped up"]) == ["VALID"]
    move.import_all()
    key = move.keys["topped up"]["key"]
    move.dev.shell('printf %s "$KEY" | keyward key update --resume', KEY=key)
    move.create("bob", {"made later": {"rateLimitMax": 1, "rateLimitTimeWindow": 60_000}})

    move.export()
    (line,) = move.run("back.json").splitlines()

    assert "live here, but paused in the file" in line
    answers = move.ask_keyward(["topped up", "made later", "made later"])
    assert answers == ["VALID", "VALID", "RATE_LIMITED"]


def test_going_back_names_a_revoked_key_with_no_uses_left_and_a_limit_that_was_lifted(move):
    move.create("ada", {"known": {}, "spent": {"remaining": 1}, "freed": {}})
    assert move.ask_library(["spent"]) == ["VALID"]
    move.import_all()
    for name, command in [("spent", "revoke"), ("freed", "update --no-limits")]:
        move.dev.shell(f'printf %s "$KEY" | keyward key {command}', KEY=move.keys[name]["key"])

    move.export()

    assert move.run("back.json").splitlines() == [
        "line 3: this key was revoked here, and stays so",
        "line 4: the file has usage_limits that this key lacks here",
    ]
