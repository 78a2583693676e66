"""Runs the documented export commands that make several API calls.

Azure, Apigee and APISIX are stubbed with responses based on their API references. So these tests
show that the commands join data and fail correctly, not that the real services respond this way.
"""

import json
import secrets
import shlex
import subprocess

import pytest

from conftest import ROOT, moto_server
from test_import_systems import counts, run_import

ACTIVE, INACTIVE = secrets.token_hex(16), secrets.token_hex(16)
VARIABLES = "APIM_ID=/s APISIX=gateway ADMIN_KEY=admin ORG=org TOKEN=token"


def subscription(name, **properties):
    properties = {"state": "active"} | properties
    return {"id": f"/s/subscriptions/{name}", "name": name, "properties": properties}


def app(key, developer, **credential):
    credentials = [{"consumerKey": key, "status": "approved"} | credential]
    return {"status": "approved", "developerId": developer, "credentials": credentials}


def key_auth(key):
    return {"key-auth": {"key": key}}


APPROVED = [{"status": "approved"}]
ABORTS = {"fault-injection": {"abort": {"http_status": 403}}}
# For each system: the program that its command calls, and the response for each URL fragment.
STUBS = {
    "azure": (
        "az",
        {
            "/s/subscriptions?": {
                "value": [subscription("blocked", ownerId="/s/users/1")],
                "nextLink": "second-page",
            },
            "second-page": {"value": [subscription("ownerless")], "nextLink": ""},
            "blocked/listSecrets": {"primaryKey": INACTIVE},
            "ownerless/listSecrets": {"primaryKey": ACTIVE},
            "/s/users/1": {"properties": {"state": "blocked"}},
        },
    ),
    "apigee": (
        "curl",
        {
            "/apps?": {
                "app": [
                    app(ACTIVE, "a", apiProducts=APPROVED),
                    app(INACTIVE, "a"),
                    app(secrets.token_hex(16), "b", apiProducts=APPROVED),
                ]
            },
            "/developers?": {
                "developer": [
                    {"developerId": "a", "status": "active"},
                    {"developerId": "b", "status": "inactive"},
                ]
            },
            "/appgroups": {},
        },
    ),
    "apisix": (
        "curl",
        {
            "/a/credentials": {"list": [{"value": {"plugins": key_auth(ACTIVE)}}]},
            "/b/credentials": {"message": "Key not found"},
            "/admin/consumers": {
                "list": [
                    {"value": {"username": "a"}},
                    {"value": {"username": "b", "plugins": key_auth(INACTIVE) | ABORTS}},
                ]
            },
        },
    ),
}


def export(system, stub, shell="sh"):
    """`stub` defines a shell function that shadows the program of the same name."""
    command = (ROOT / f"src/import/mapping/systems/exports/{system}.sh").read_text()
    script = f"{VARIABLES}\n{stub}\n{command}"
    return subprocess.run([shell, "-c", script], capture_output=True, text=True)


def stub_for(system, failing=None):
    program, replies = STUBS[system]
    actions = {
        part: f"printf %s {shlex.quote(json.dumps(reply))}" for part, reply in replies.items()
    }
    cases = "".join(
        f"*{shlex.quote(part)}*) {'return 1' if part == failing else action};; "
        for part, action in actions.items()
    )
    return f'{program}() {{ case "$*" in {cases}*) return 1;; esac; }}'


def assert_only_the_active_key_is_imported(dev, system, exported, skipped=1):
    assert exported.returncode == 0, exported.stderr
    done = run_import(dev, exported.stdout, "--from", system)
    assert counts(done) == {"registered": 1, "adopted": 0, "skipped": skipped}
    assert json.loads(done.stdout).get("export_command") is None
    assert [dev.verdict(key) for key in [ACTIVE, INACTIVE]] == ["VALID", "NOT_FOUND"]


@pytest.mark.parametrize("shell", ["sh", "bash"])
@pytest.mark.parametrize(("system", "skipped"), [("azure", 1), ("apigee", 2), ("apisix", 1)])
def test_a_command_exports_everything_that_determines_a_keys_status(dev, system, skipped, shell):
    exported = export(system, stub_for(system), shell)

    assert_only_the_active_key_is_imported(dev, system, exported, skipped)


@pytest.mark.parametrize("shell", ["sh", "bash"])
@pytest.mark.parametrize(
    ("system", "failing"),
    [(system, part) for system, (_, replies) in STUBS.items() for part in replies],
)
def test_a_command_prints_nothing_if_any_call_fails(system, failing, shell):
    exported = export(system, stub_for(system, failing), shell)

    assert exported.returncode != 0 and exported.stdout == ""


@pytest.fixture(scope="module")
def aws_on_moto():
    """Yields a factory of `aws` stubs, for an account with one of two keys in a usage plan."""
    with moto_server() as endpoint:

        def aws(line):
            command = ["aws", "--endpoint-url", endpoint, "--output", "json", "apigateway"]
            return json.loads(subprocess.check_output([*command, *line.split()]))["id"]

        key = aws(f"create-api-key --name planned --enabled --value {ACTIVE}")
        aws(f"create-api-key --name planless --enabled --value {INACTIVE}")
        plan = aws("create-usage-plan --name gold --api-stages apiId=api,stage=prod")
        aws(f"create-usage-plan-key --usage-plan-id {plan} --key-id {key} --key-type API_KEY")
        real = f'command aws --endpoint-url {endpoint} "$@"'
        yield lambda failing="": f'aws() {{ [ "$2" != "{failing}" ] && {real}; }}'


def test_the_api_gateway_command_joins_usage_plans(dev, aws_on_moto):
    assert_only_the_active_key_is_imported(dev, "aws", export("aws", aws_on_moto()))


@pytest.mark.parametrize("failing", ["get-api-keys", "get-usage-plans", "get-usage-plan-keys"])
def test_the_api_gateway_command_prints_nothing_if_a_call_is_throttled(aws_on_moto, failing):
    exported = export("aws", aws_on_moto(failing))

    assert exported.returncode != 0 and exported.stdout == ""
