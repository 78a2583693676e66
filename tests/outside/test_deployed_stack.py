"""Deploys SAM's artefact and the example APIs to MiniStack, and uses them with IAM enforced."""

import json
import shutil
import uuid
from contextlib import contextmanager
from copy import deepcopy

import httpx
import pytest
from cfnlint.decode import cfn_yaml

from conftest import ROOT, code_block
from ministack import BUILD, STACK, operator_in, without_metric_math

GUIDE = "docs/guides/authorizer.md"
RESOURCES = cfn_yaml.load(ROOT / "template.yaml")["Resources"]
EXAMPLE = cfn_yaml.load(ROOT / "examples/authorizer/template.yaml")["Resources"]


@pytest.fixture(scope="module")
def operator(tmp_path_factory):
    with operator_in(tmp_path_factory.mktemp("home")) as operator:
        template = shutil.copytree(BUILD, operator.checkout / ".aws-sam/build") / "template.yaml"
        template.write_text(without_metric_math(template.read_text()))
        flags = "--resolve-s3 --capabilities CAPABILITY_IAM --save-params"
        operator.run(f"sam deploy --stack-name {STACK} {flags}")
        operator.set_up()
        operator.run(code_block(GUIDE, "AuthorizerWorkspace").removeprefix("sam build && "))
        arn = operator.describe("Output")["AuthorizerArn"]
        operator.run(code_block(GUIDE, "keyward-example"), AUTHORIZER_ARN=arn)
        yield operator


@pytest.fixture(scope="module")
def urls(operator):
    outputs = operator.describe("Output", "keyward-example")
    return {
        "http": operator.local_url(outputs["HttpUrl"], "/$default"),
        "rest": operator.local_url(outputs["RestUrl"]),
    }


class Customer:
    """A new group with the guide's price, and a key that the README's recipe registered."""

    def __init__(self, operator, flags=""):
        self.operator, self.name = operator, uuid.uuid4().hex
        self.group = operator.keyward(f"group create {self.name} --model lab/model {flags}")["id"]
        # The recipe reads the dev server's file. This shell already has its other variables.
        (operator.checkout / ".keyward").mkdir(exist_ok=True)
        (operator.checkout / ".keyward/env").write_text(f"export GROUP_ID={self.group}")
        output = operator.run(code_block("README.md", "pkeyutl") + 'echo "$KEY"')
        registered, verdict, self.key = output.splitlines()
        assert json.loads(registered) == {"ok": True} and json.loads(verdict)["valid"]
        operator.run(code_block(GUIDE, "price set"))

    def call(self, url):
        return httpx.get(url, headers={"X-Api-Key": self.key}, timeout=30)

    def statuses(self, urls):
        return {kind: self.call(url).status_code for kind, url in urls.items()}

    def usage(self):
        # The range holds even if the test runs across midnight.
        days = '--from "$(date -ud yesterday +%F)" --to "$(date -u +%F)"'
        [row] = self.operator.keyward(f"usage --group {self.group} {days}")["items"]
        return row["requests"], row["cost"]


def log(operator):
    events = operator.client("logs").get_paginator("filter_log_events")
    pages = events.paginate(logGroupName=operator.describe("Output")["LogGroupName"])
    return "\n".join(event["message"] for page in pages for event in page["events"])


def last_code(operator):
    lines = [json.loads(line) for line in log(operator).splitlines() if '"authorization"' in line]
    return max(lines, key=lambda line: line["time"])["code"]


ADMITTED, DENIED = {"http": 200, "rest": 200}, {"http": 403, "rest": 403}
UNAUTHORIZED = {"http": 403, "rest": 401}


def test_check_passes_every_step(operator):
    steps = operator.keyward("check")["steps"]
    assert steps and all(step["passed"] for step in steps)


def test_a_key_opens_both_apis_with_either_header_until_it_is_revoked(operator, urls):
    customer = Customer(operator)
    caller = {"customer": customer.name, "prefix": customer.key[:16]}
    for url in urls.values():
        assert customer.call(url).json() == caller
        bearer = operator.run(code_block(GUIDE, "curl"), KEY=customer.key, URL=url)
        assert json.loads(bearer) == caller
    assert {kind: httpx.get(url).status_code for kind, url in urls.items()} == UNAUTHORIZED

    operator.keyward(f"key revoke {customer.key[:16]}")
    assert customer.statuses(urls) == UNAUTHORIZED
    assert last_code(operator) == "REVOKED"
    assert customer.usage() == (4, "1")
    assert customer.key[16:] not in log(operator)


def test_a_key_is_rejected_at_its_limit(operator, urls):
    # The recipe's verify is the first of the three.
    customer = Customer(operator, "--limit requests/month=3")
    assert [customer.statuses(urls) for _ in range(2)] == [ADMITTED, DENIED]
    assert last_code(operator) == "USAGE_EXCEEDED"
    assert customer.usage() == (2, "0.5")


def test_a_key_is_rejected_at_its_budget_until_a_credit(operator, urls):
    customer = Customer(operator)
    operator.keyward(f"group update {customer.group} --budget total=0.5")
    assert [customer.statuses(urls) for _ in range(2)] == [ADMITTED, DENIED]
    assert last_code(operator) == "USAGE_EXCEEDED"
    # MiniStack uses the gateway response, but does not fill in the authorizer's context.
    assert set(customer.call(urls["rest"]).json()) == {"code", "retry_after_seconds"}
    operator.keyward(f"credit add 0.5 --group {customer.group} --id top-up")
    assert [customer.statuses(urls) for _ in range(2)] == [ADMITTED, DENIED]
    assert customer.usage() == (4, "1")


@pytest.mark.parametrize("kind", ["Http", "Rest"])
def test_the_example_lets_each_api_invoke_the_authorizer(kind):
    """MiniStack does not enforce invoke permissions."""
    permission = EXAMPLE[f"{kind}AuthorizerPermission"]["Properties"]
    assert permission["FunctionName"] == {"Ref": "AuthorizerArn"}
    source = permission["SourceArn"]["Fn::Sub"]
    assert source.endswith(f":${{{kind}Api}}/authorizers/${{{kind}Authorizer}}")


def dynamodb_grants(role):
    [policy] = RESOURCES[role]["Properties"]["Policies"]
    return [
        (index, str(action))
        for index, statement in enumerate(policy["PolicyDocument"]["Statement"])
        for action in statement["Action"]
        if action.startswith("dynamodb:")
    ]


@contextmanager
def without(operator, role, statement, action):
    """Takes an action out of a deployed role, and expects the function to be denied something."""
    iam = operator.client("iam")
    names = {"RoleName": operator.resources()[role]}
    [names["PolicyName"]] = iam.list_role_policies(**names)["PolicyNames"]
    policy = iam.get_role_policy(**names)["PolicyDocument"]
    reduced = deepcopy(policy)
    reduced["Statement"][statement]["Action"].remove(action)
    reduced["Statement"] = [each for each in reduced["Statement"] if each["Action"]]
    denials = log(operator).count("AccessDenied")
    iam.put_role_policy(PolicyDocument=json.dumps(reduced), **names)
    try:
        yield
    finally:
        iam.put_role_policy(PolicyDocument=json.dumps(policy), **names)
    assert log(operator).count("AccessDenied") > denials


# Much shorter than `keyward check`. A move checks conditions, and a deleted group's key is reread.
EVERY_ACTION = """
keyward group create "$NAME-1" --model lab/model &&
keyward group create "$NAME-2" --model lab/model &&
keyward key create --customer "$NAME-1" > key.txt &&
keyward key list --customer "$NAME-1" &&
keyward key verify --model lab/model < key.txt &&
keyward key update --to-customer "$NAME-2" < key.txt &&
keyward group delete --customer "$NAME-2" &&
keyward key verify --json < key.txt | grep REVOKED
"""


def test_the_function_needs_no_other_action(operator):
    operator.run(EVERY_ACTION, NAME=uuid.uuid4().hex)


@pytest.mark.parametrize(("statement", "action"), dynamodb_grants("Role"))
def test_the_function_needs_each_action(operator, statement, action):
    with without(operator, "Role", statement, action):
        operator.run(EVERY_ACTION, succeeds=False, NAME=uuid.uuid4().hex)


@pytest.mark.parametrize(("statement", "action"), dynamodb_grants("AuthorizerRole"))
def test_the_authorizer_needs_each_action_and_fails_closed(operator, urls, statement, action):
    customer, expected = Customer(operator), ADMITTED
    operator.keyward(f"group update {customer.group} --budget total=5")
    if action == "dynamodb:GetItem":
        # Only the key of a deleted group is read on its own.
        operator.keyward(f"group delete {customer.group}")
        expected = UNAUTHORIZED
    with without(operator, "AuthorizerRole", statement, action):
        assert customer.statuses(urls) == {"http": 500, "rest": 500}
    assert customer.statuses(urls) == expected
