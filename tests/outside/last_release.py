"""Runs the last release and this checkout side by side on one table, as during a deploy."""

import json
import os
import subprocess
import threading
import uuid
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import httpx

from conftest import CLI, ROOT, run_cargo, running
from http_api import Instance, serving, to_event

# Release 0.3, whose highest stored format is 3.
LAST_RELEASE = "2801bdf"
CURRENT_BINARIES = CLI.parent
MODEL = "lab/model"
# The fields of groups and keys that the last release does not have.
NEW_FIELDS = ("prices", "effective_prices", "budgets", "plan_group_id", "revoked_at", "revoked_by")


def build_last_release():
    """Returns the folder that contains the last release's `keyward` and `keyward-lambda`.

    They are built from the git history, unless `LAST_RELEASE_BINARIES` names such a folder.
    """
    if prebuilt := os.environ.get("LAST_RELEASE_BINARIES"):
        return Path(prebuilt).resolve()
    source = ROOT / "target/releases" / LAST_RELEASE
    source.mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "archive", LAST_RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    run_cargo(["build", "--locked", "--bins"], source / "target", cwd=source)
    return source / "target/debug"


def token_limits(**thresholds):
    """Builds `rate_limits` and `usage_limits` from thresholds by unit, such as `DAY=1000`."""
    limits = {"rate_limits": [], "usage_limits": []}
    for unit, threshold in thresholds.items():
        kind = "usage_limits" if unit in ("DAY", "MONTH") else "rate_limits"
        limits[kind].append({"type": "TOKEN", "unit": unit, "threshold": threshold})
    return limits


def models(**thresholds):
    return [{"slug": MODEL, **token_limits(**thresholds)}]


def ok(response):
    assert response.status_code == 200, response.text
    return response.json()


def comparable(view):
    """Drops `revision` and any new field that is empty, to match the last release's view."""
    view.pop("revision", None)
    return {name: value for name, value in view.items() if name not in NEW_FIELDS or value}


class Release:
    """A client of one release's function.

    The `try_*` methods return the response whatever its status. The others require a 200.
    """

    def __init__(self, binaries, instance, credential):
        self.binaries, self.instance, self.credential = binaries, instance, credential
        # A Lambda instance handles one request at a time, and a proxy sends several.
        self.lock = threading.Lock()

    def invoke(self, request, body):
        with self.lock:
            response = self.instance.respond(to_event(request, body))
        return response["statusCode"], response["headers"], response["body"].encode()

    def try_call(self, method, path, body=None):
        headers = {"authorization": f"Api-Key {self.credential}"}
        request = SimpleNamespace(command=method, path=f"/v1/gateway/{path}", headers=headers)
        status, _, content = self.invoke(request, json.dumps(body).encode() if body else b"")
        return httpx.Response(status, content=content)

    def call(self, method, path, body=None):
        return ok(self.try_call(method, path, body))

    def try_create_group(self, parent=None, fields=None, **thresholds):
        body = {
            "metadata": {"external_entity_id": str(uuid.uuid4())},
            "models": models(**thresholds),
            "hierarchy": {"limit_enforcement": "CASCADING", "parent_group_id": parent},
        }
        return self.try_call("POST", "groups", body | (fields or {}))

    def create_group(self, parent=None, fields=None, **thresholds):
        return ok(self.try_create_group(parent, fields, **thresholds))["id"]

    def get_group(self, group):
        return comparable(self.call("GET", f"groups/{group}"))

    def list_groups(self):
        return list(map(comparable, self.call("GET", "groups")["items"]))

    def update_group(self, group, **fields):
        self.call("PATCH", f"groups/{group}", fields)

    def try_set_limits(self, group, **thresholds):
        return self.try_call("PATCH", f"groups/{group}", {"models": models(**thresholds)})

    def set_limits(self, group, **thresholds):
        ok(self.try_set_limits(group, **thresholds))

    def create_key(self, group, **fields):
        return self.call("POST", f"groups/{group}/api_keys", fields)["api_key"]

    def get_key(self, key):
        return comparable(self.call("GET", f"api_keys?prefix={key[:16]}"))

    def list_keys(self, group):
        return list(map(comparable, self.call("GET", f"groups/{group}/api_keys")["items"]))

    def update_key(self, key, **fields):
        self.call("PATCH", f"api_keys?prefix={key[:16]}", fields)

    def try_verify(self, key, tokens=10, model=MODEL):
        return self.try_call("POST", "verify", {"key": key, "model": model, "tokens": tokens})

    def verify(self, key, tokens=10, model=MODEL):
        return ok(self.try_verify(key, tokens, model))

    def reserve(self, key, tokens):
        return self.verify(key, tokens)["reservation"]

    def report(self, key, tokens, request_id, **fields):
        body = {"key": key, "model": MODEL, "tokens": tokens, "request_id": request_id}
        self.call("POST", "usage", body | fields)

    def settle(self, key, reservation, tokens):
        """Idempotent, since the `request_id` is derived from the reservation."""
        request_id = str(uuid.uuid5(uuid.NAMESPACE_OID, reservation))
        self.report(key, tokens, request_id, reservation=reservation)

    def usage(self, group):
        """Returns the current count of each of the group's usage limits, by unit."""
        limits = self.call("GET", f"groups/{group}/usage")["usage"][MODEL]
        return {limit["unit"]: limit["current_usage"] for limit in limits}

    def budget(self, group):
        [budget] = self.call("GET", f"groups/{group}/budgets")["items"]
        return budget["spent"], budget["held"]

    def todays_totals(self, group):
        today = datetime.now(UTC).date()
        query = f"start_date={today}&end_date={today + timedelta(days=1)}&group_id={group}"
        page = self.call("GET", f"usage/daily?{query}")
        assert not page["pagination"]["has_more"]
        return page["items"]

    def totals(self, group, fields=("requests", "total_tokens")):
        """Returns the sum of each field over the group's totals for today."""
        rows = self.todays_totals(group)
        return [sum(row[name] for row in rows) for name in fields]

    def cost(self, group):
        return sum(Decimal(row["cost"]) for row in self.todays_totals(group))


@contextmanager
def release(binaries, dev):
    """Runs a release's function on the dev server's table."""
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
        running([binaries / "keyward-lambda"], env=environment | instance.environment),
    ):
        yield Release(binaries, instance, dev.ready["api_key"])


@contextmanager
def proxy(owner, upstream, verifier, reporter):
    """Runs `owner`'s `keyward proxy` in front of `upstream`, and yields its URL.

    Its usage reports reach `reporter`, and its other requests `verifier`. The proxy is shut down
    gracefully on exit, so every report has been delivered by then.
    """

    def route(request, body):
        return (reporter if request.path.endswith("/usage") else verifier).invoke(request, body)

    command = [owner.binaries / "keyward", "proxy", "--json"]
    command += ["--listen", "127.0.0.1:0", "--upstream", upstream]
    with serving(route) as url:
        environment = os.environ | {"KEYWARD_URL": url, "KEYWARD_API_KEY": owner.credential}
        with running(command, env=environment, stdout=subprocess.PIPE) as process:
            yield json.loads(process.stdout.readline())["url"]
            process.terminate()
            assert process.wait(timeout=60) == 0
