"""Runs the main flows through SAM's artefact on moto, a second DynamoDB emulator."""

import base64
import json
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import boto3
import httpx
import pytest

from conftest import CLI, ROOT, free_port, running, wait_for_port
from http_api import BOOTSTRAP, http_api

sys.path.append(str(ROOT / "benches"))
from servers import RuntimeApi, TlsProxy  # noqa: E402

KEY = "sk-ab/cd+é%41-000-Zq8vN3xLp0RtYw5Bc7Hd"


def test_the_artefact_fits_amazon_linux_2023_and_omits_the_emulator():
    versions = re.findall(rb"GLIBC_2\.(\d+)", BOOTSTRAP.read_bytes())
    assert max(map(int, versions)) <= 34
    assert b"dynoxide" not in BOOTSTRAP.read_bytes()


@pytest.fixture
def moto(tmp_path):
    port = free_port()
    endpoint = f"http://127.0.0.1:{port}"
    environment = os.environ | {
        "AWS_ENDPOINT_URL_DYNAMODB": endpoint,
        "KEYWARD_TABLE": "keyward",
        "KEYWARD_PRIVATE_KEY": "keyward-private.pem",
    }

    def cli(*arguments, stdin="", **variables):
        command = [CLI, *arguments, "--json"]
        options = {"cwd": tmp_path, "env": environment | variables, "text": True}
        return json.loads(subprocess.run(command, input=stdin, stdout=-1, **options).stdout)

    with running(["moto_server", "-H", "127.0.0.1", "-p", str(port)], stderr=subprocess.DEVNULL):
        wait_for_port(port)
        # moto loads its DynamoDB on the first call, which can outlast Keyward's attempt timeout.
        boto3.client("dynamodb", endpoint_url=endpoint).list_tables()
        assert cli("table", "create")["created"]
        yield SimpleNamespace(cli=cli, endpoint=endpoint, environment=environment)


@pytest.fixture
def workspace(moto):
    workspace = moto.cli("workspace", "create", "acme")
    moto.cli("workspace", "set-public-key", workspace["id"], moto.cli("keygen")["public_key"])
    return workspace


@pytest.fixture
def call(moto, workspace):
    runtime = RuntimeApi()

    def call(method, path, body=None, query=""):
        body = json.dumps(body or {})
        event = json.loads((ROOT / "events/register.json").read_text())
        event |= {"rawPath": f"/v1/gateway/{path}", "rawQueryString": query}
        event |= {"body": base64.b64encode(body.encode()).decode(), "isBase64Encoded": True}
        event["requestContext"]["http"]["method"] = method
        event["headers"]["authorization"] = f"Bearer {workspace['api_key']}"
        if path.endswith("register"):
            event["headers"]["x-baseten-signature"] = moto.cli("sign", "-", stdin=body)["signature"]
        return runtime.invoke(json.dumps(event).encode())[0]

    with running([BOOTSTRAP], env=moto.environment | runtime.environment):
        yield call


def daily(requests, tokens=1000):
    limits = [("REQUEST", requests), ("TOKEN", tokens)]
    usage = [{"type": kind, "unit": "DAY", "threshold": threshold} for kind, threshold in limits]
    rate = [{"type": "REQUEST", "unit": "SECOND", "threshold": 1000}]
    return [{"slug": "m", "usage_limits": usage, "rate_limits": rate}]


def test_the_main_flows(call):
    def create(name, models, **hierarchy):
        body = {"metadata": {"external_entity_id": name}, "models": models, "hierarchy": hierarchy}
        return call("POST", "groups", body)

    def verdict(key):
        return call("POST", "verify", {"key": key, "model": "m", "tokens": 1})["code"]

    root = create("root", daily(3), limit_enforcement="CASCADING")["id"]
    child = create("child", daily(2), parent_group_id=root)["id"]
    assert create("child", daily(1))["code"] == "EXTERNAL_ID_TAKEN"
    assert call("PATCH", f"groups/{root}", {"models": daily(1)})["code"] == "EXCEEDS_PARENT_LIMIT"
    first = call("GET", "groups", query="limit=1")
    second = call("GET", "groups", query=f"cursor={first['pagination']['cursor']}")
    assert [group["id"] for group in first["items"] + second["items"]] == [root, child]

    keys = f"groups/{child}/api_keys"
    assert call("POST", f"{keys}/register", {"key": KEY}) == {"ok": True}
    assert call("POST", f"{keys}/register", {"key": KEY + "x"})["code"] == "PREFIX_TAKEN"
    minted = call("POST", f"groups/{root}/api_keys")["api_key"]
    verdicts = [verdict(key) for key in (KEY, KEY, KEY, minted, minted)]
    assert verdicts == ["VALID", "VALID", "USAGE_EXCEEDED", "VALID", "USAGE_EXCEEDED"]
    call("PATCH", f"groups/{root}", {"models": daily(9)})
    assert verdict(minted) == "VALID"
    for _ in range(2):
        assert call("POST", "usage", {"key": KEY, "model": "m", "tokens": 50, "request_id": "r"})
    usage = call("GET", f"groups/{root}/usage")["usage"]["m"]
    assert [limit["current_usage"] for limit in usage] == [4, 54]

    call("PATCH", f"{keys}/{KEY[:16]}", {"name": "renamed"})
    assert [key["name"] for key in call("GET", keys)["items"]] == ["renamed"]
    assert call("DELETE", f"{keys}/{KEY[:16]}") == {"prefix": KEY[:16]}
    assert (verdict(KEY), call("GET", keys)["items"]) == ("REVOKED", [])
    call("DELETE", f"groups/{root}")
    assert (verdict(minted), call("GET", "groups")["items"]) == ("REVOKED", [])
    assert "id" in create("child", daily(1))


@pytest.fixture
def check(moto, workspace):
    def check(*fault):
        with http_api(moto.environment, *fault) as url:
            variables = {"KEYWARD_URL": url, "KEYWARD_API_KEY": workspace["api_key"]}
            report = moto.cli("check", **variables)
        with http_api(moto.environment) as url:
            headers = {"Authorization": f"Api-Key {workspace['api_key']}"}
            assert httpx.get(f"{url}/v1/gateway/groups", headers=headers).json()["items"] == []
        return report

    return check


def test_check_passes_through_an_http_api(check):
    encodings = set()

    def watch(event, invoke):
        if "x-baseten-signature" in event["headers"]:
            encodings.add(event["isBase64Encoded"])
        return invoke(event)

    report = check(watch)
    assert report["steps"] and [step for step in report["steps"] if not step["passed"]] == []
    assert encodings == {False, True}


def rewrites_text_bodies(event, invoke):
    if "body" in event and not event["isBase64Encoded"]:
        event["body"] = json.dumps(json.loads(event["body"]), indent=1)
    return invoke(event)


def drops_base64_flag(event, invoke):
    return invoke(event | {"isBase64Encoded": False})


def rewrites_paths(event, invoke):
    return invoke(event | {"rawPath": event["rawPath"].replace("%41", "B")})


def caches_verdicts():
    valid = {}

    def fault(event, invoke):
        response = invoke(event)
        if '"VALID"' in response["body"]:
            valid[event["body"]] = response
        return valid.get(event.get("body"), response)

    return fault


@pytest.mark.parametrize(
    ("fault", "step", "cause"),
    [
        (rewrites_text_bodies, "as text", "changes request bodies"),
        (drops_base64_flag, "as base64", "changes request bodies"),
        (rewrites_paths, "with %", "rewrites paths"),
        (caches_verdicts(), "revocation", "a cache"),
    ],
)
def test_check_diagnoses_an_injected_fault_and_cleans_up(check, fault, step, cause):
    failed = [each for each in check(fault)["steps"] if not each["passed"]]
    assert any(step in each["name"] and cause in each["likely_cause"] for each in failed), failed


def test_table_create_turns_on_ttl_and_recovery_and_leaves_other_tables_alone(moto):
    dynamodb = boto3.client("dynamodb", endpoint_url=moto.endpoint)
    ttl = dynamodb.describe_time_to_live(TableName="keyward")["TimeToLiveDescription"]
    assert ttl == {"TimeToLiveStatus": "ENABLED", "AttributeName": "ttl"}
    backups = dynamodb.describe_continuous_backups(TableName="keyward")
    recovery = backups["ContinuousBackupsDescription"]["PointInTimeRecoveryDescription"]
    assert recovery["PointInTimeRecoveryStatus"] == "ENABLED"

    dynamodb.create_table(
        TableName="theirs",
        KeySchema=[{"AttributeName": "id", "KeyType": "HASH"}],
        AttributeDefinitions=[{"AttributeName": "id", "AttributeType": "S"}],
        BillingMode="PAY_PER_REQUEST",
    )
    assert "lacks Keyward's keys" in moto.cli("table", "create", KEYWARD_TABLE="theirs")["error"]


def test_the_dynamodb_certificate_is_verified(dev):
    proxy = TlsProxy(int(dev.ready["dynamodb_endpoint"].rsplit(":", 1)[1]), dev.folder)
    script = f""". .keyward/env
        AWS_ENDPOINT_URL_DYNAMODB={proxy.endpoint} keyward workspace list 2>&1 || true"""
    assert "UnknownIssuer" in dev.shell(script, AWS_CA_BUNDLE="")
    assert proxy.calls == 0
    assert "Sample" in dev.shell(script, AWS_CA_BUNDLE=str(proxy.authority))
