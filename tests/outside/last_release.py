"""The last release's function and this checkout's, serving one table as during a deploy."""

import json
import os
import shutil
import subprocess
import uuid
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import httpx

from conftest import ROOT, running
from http_api import Instance, to_event

LAST_RELEASE = "7eb3b2e"
THIS_FUNCTION = ROOT / "target/debug/keyward-lambda"
MODEL = "lab/model"


def last_function():
    """The binary that `LAST_RELEASE_FUNCTION` names, or else one built from git's history."""
    if ready := os.environ.get("LAST_RELEASE_FUNCTION"):
        return Path(ready).resolve()
    source = ROOT / "target/releases" / LAST_RELEASE
    source.mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "archive", LAST_RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    # Sharing `target` saves compiling the dependencies, but a binary would overwrite this
    # checkout's. An example has its own path, and the dependency features that `cargo test` used.
    name = f"function-{LAST_RELEASE}"
    shutil.copy2(source / "src/bin/keyward-lambda.rs", source / f"examples/{name}.rs")
    build = ["cargo", "build", "--locked", "--example", name, "--target-dir", ROOT / "target"]
    subprocess.run(build, cwd=source, check=True)
    return ROOT / "target/debug/examples" / name


def models(**thresholds):
    """One model with token limits, given by unit, such as `DAY=1000`."""
    entry = {"slug": MODEL, "rate_limits": [], "usage_limits": []}
    for unit, threshold in thresholds.items():
        kind = "usage_limits" if unit in ("DAY", "MONTH") else "rate_limits"
        entry[kind].append({"type": "TOKEN", "unit": unit, "threshold": threshold})
    return [entry]


def ok(reply):
    assert reply.status_code == 200, reply.text
    return reply.json()


class Release:
    """The API through one function. Methods named `try_…` give the reply, whatever its status."""

    def __init__(self, instance, credential):
        self.instance, self.credential = instance, credential

    def try_call(self, method, path, body=None):
        headers = {"authorization": f"Api-Key {self.credential}"}
        request = SimpleNamespace(command=method, path=f"/v1/gateway/{path}", headers=headers)
        event = to_event(request, json.dumps(body).encode() if body else b"")
        response = self.instance.respond(event)
        return httpx.Response(response["statusCode"], text=response["body"])

    def try_create(self, parent=None, **thresholds):
        body = {
            "metadata": {"external_entity_id": str(uuid.uuid4())},
            "models": models(**thresholds),
            "hierarchy": {"limit_enforcement": "CASCADING", "parent_group_id": parent},
        }
        return self.try_call("POST", "groups", body)

    def try_set_limits(self, group, **thresholds):
        return self.try_call("PATCH", f"groups/{group}", {"models": models(**thresholds)})

    def try_spend(self, key, tokens):
        return self.try_call("POST", "verify", {"key": key, "model": MODEL, "tokens": tokens})

    def try_settle(self, key, reservation, tokens):
        """Repeating the call repeats the report, `request_id` included."""
        request_id = str(uuid.uuid5(uuid.NAMESPACE_OID, reservation))
        body = {"key": key, "model": MODEL, "tokens": tokens, "request_id": request_id}
        return self.try_call("POST", "usage", body | {"reservation": reservation})

    def create(self, parent=None, **thresholds):
        return ok(self.try_create(parent, **thresholds))["id"]

    def set_limits(self, group, **thresholds):
        ok(self.try_set_limits(group, **thresholds))

    def try_key(self, method, key, body=None):
        return self.try_call(method, f"api_keys?prefix={key[:16]}", body)

    def mint(self, group, **fields):
        return ok(self.try_call("POST", f"groups/{group}/api_keys", fields))["api_key"]

    def update_key(self, key, **fields):
        ok(self.try_key("PATCH", key, fields))

    def reserve(self, key, tokens):
        return ok(self.try_spend(key, tokens))["reservation"]

    def settle(self, key, reservation, tokens):
        ok(self.try_settle(key, reservation, tokens))

    def used(self, group):
        """The count of each usage limit in force, by unit."""
        limits = ok(self.try_call("GET", f"groups/{group}/usage"))["usage"][MODEL]
        return {limit["unit"]: limit["current_usage"] for limit in limits}

    def recorded(self, group):
        """The requests and tokens in the group's daily totals."""
        today = datetime.now(UTC).date()
        query = f"start_date={today}&end_date={today + timedelta(days=1)}&group_id={group}"
        page = ok(self.try_call("GET", f"usage/daily?{query}"))
        assert not page["pagination"]["has_more"]
        return [sum(row[name] for row in page["items"]) for name in ("requests", "total_tokens")]

    def groups(self):
        return {group["id"] for group in ok(self.try_call("GET", "groups"))["items"]}


@contextmanager
def release(function, dev):
    """Runs the function on the dev server's table."""
    environment = {
        "KEYWARD_TABLE": dev.ready["table"],
        "AWS_ENDPOINT_URL_DYNAMODB": dev.ready["dynamodb_endpoint"],
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "local",
        "AWS_SECRET_ACCESS_KEY": "local",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    with (
        closing(Instance()) as instance,
        running([function], env=environment | instance.environment),
    ):
        yield Release(instance, dev.ready["api_key"])
