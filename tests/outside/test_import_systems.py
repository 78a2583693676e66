"""Imports exports made by real systems, and verifies both their active and inactive keys."""

import csv
import io
import json
import os
import sqlite3
import subprocess
from contextlib import closing
from datetime import UTC, datetime

import pytest

from conftest import CLI, ROOT, django_manage, django_shell, moto_server

AUTHTOKEN = """
from django.contrib.auth.models import User
from rest_framework.authtoken.models import Token

for name, active in [("ada", True), ("bob", False), ("cy", True)]:
    user = User.objects.create_user(name, password="scratch", is_active=active)
    print(Token.objects.create(user=user).key)
"""

API_KEY = """
from rest_framework_api_key.models import APIKey

for fields in [
    {},
    {"expiry_date": "2040-01-31T12:30:00Z"},
    {"revoked": True},
    {"expiry_date": "2020-01-31T12:30:00Z"},
]:
    print(APIKey.objects.create_key(name="customer", **fields)[1])
"""

PREFIXED = """
const { generateAPIKey } = require("prefixed-api-key");

Promise.all([1, 2, 3].map(() => generateAPIKey({ keyPrefix: "acme" }))).then((keys) =>
  console.log(JSON.stringify(keys)),
);
"""


def dumpdata(*labels):
    return lambda folder: django_manage(folder, "dumpdata", *labels)


def query_as_csv(query):
    def export(folder):
        with closing(sqlite3.connect(folder / "db.sqlite3")) as database:
            rows, text = database.execute(query), io.StringIO()
            csv.writer(text).writerows([[column[0] for column in rows.description], *rows])
        return text.getvalue()

    return export


def run_import(dev, export, *flags):
    command = [CLI, "import", "-", "--group", dev.group, "--json", *flags]
    return subprocess.run(command, input=export, capture_output=True, text=True)


def counts(done):
    assert done.returncode == 0, done.stdout + done.stderr
    report = json.loads(done.stdout)
    return {name: report[name] for name in ["registered", "adopted", "skipped"]}


def listed(dev):
    return dev.http.get(f"groups/{dev.group}/api_keys").json()["items"]


@pytest.mark.parametrize(
    "export",
    [
        dumpdata("auth.user", "authtoken"),
        dumpdata("auth.user", "authtoken", "--format", "jsonl"),
        query_as_csv(
            "SELECT t.*, u.is_active FROM authtoken_token t JOIN auth_user u ON u.id = t.user_id"
        ),
    ],
    ids=["dumpdata", "dumpdata as JSON Lines", "table"],
)
def test_django_authtoken_skips_an_inactive_user(dev, export):
    keys = django_shell(dev.folder, AUTHTOKEN).split()

    done = run_import(dev, export(dev.folder), "--from", "drf")

    assert counts(done) == {"registered": 2, "adopted": 0, "skipped": 1}
    assert [dev.verdict(key) for key in keys] == ["VALID", "NOT_FOUND", "VALID"]


@pytest.mark.parametrize(
    "export",
    [
        dumpdata("rest_framework_api_key"),
        query_as_csv("SELECT * FROM rest_framework_api_key_apikey"),
    ],
    ids=["dumpdata", "table"],
)
def test_django_api_key_keeps_an_expiry_and_skips_revoked_and_expired_keys(dev, export):
    keys = django_shell(dev.folder, API_KEY).split()

    done = run_import(dev, export(dev.folder), "--from", "drf-api-key")

    assert counts(done) == {"registered": 2, "adopted": 2, "skipped": 2}
    assert [dev.verdict(key) for key in keys] == ["VALID", "VALID", "NOT_FOUND", "NOT_FOUND"]
    [expiry] = filter(None, (key.get("expires_at") for key in listed(dev)))
    assert datetime.fromisoformat(expiry) == datetime(2040, 1, 31, 12, 30, tzinfo=UTC)


@pytest.fixture(scope="module")
def apigateway():
    """Runs `aws apigateway` on an account with a typical, a minimum-length and a disabled key."""
    with moto_server() as endpoint:

        def aws(*arguments):
            command = ["aws", "--endpoint-url", endpoint, "--output", "json", "apigateway"]
            return subprocess.check_output([*command, *arguments], text=True)

        options = [["--enabled"], ["--enabled", "--value", os.urandom(10).hex()], ["--no-enabled"]]
        created = [aws("create-api-key", "--name", "customer", *flags) for flags in options]
        yield aws, [json.loads(key)["value"] for key in created]


def test_api_gateway_adopts_a_short_key_and_skips_a_disabled_one(dev, apigateway):
    aws, keys = apigateway

    done = run_import(dev, aws("get-api-keys", "--include-values"), "--from", "aws")

    assert counts(done) == {"registered": 2, "adopted": 1, "skipped": 1}
    assert [dev.verdict(key) for key in keys] == ["VALID", "VALID", "NOT_FOUND"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--include-values", "--max-items", "2"], "page"), ([], "--include-values")],
    ids=["first page", "no values"],
)
def test_a_partial_api_gateway_export_sends_nothing(dev, apigateway, flags, cause):
    aws, keys = apigateway

    done = run_import(dev, aws("get-api-keys", *flags), "--from", "aws")

    output = done.stdout + done.stderr
    assert done.returncode == 1 and cause in output
    assert not any(key in output for key in keys)
    assert listed(dev) == []


def test_prefixed_api_key_through_a_filter(dev):
    keys = json.loads(subprocess.check_output(["node", "-e", PREFIXED], cwd=ROOT / "tests/outside"))
    stored = [{name: key[name] for name in ["shortToken", "longTokenHash"]} for key in keys]
    export = "".join(f"{json.dumps(row)}\n" for row in stored)
    recipe = '{digest: .longTokenHash, scheme: "sha256_after_underscore"}'

    done = run_import(dev, export, "--map", recipe)

    assert counts(done) == {"registered": 3, "adopted": 3, "skipped": 0}
    assert [dev.verdict(key["token"]) for key in keys] == ["VALID"] * 3
    assert [dev.verdict(key["longTokenHash"]) for key in keys] == ["NOT_FOUND"] * 3
