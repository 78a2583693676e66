"""Runs the docs' deploy and restore steps with SAM against fakes, and checks the template."""

import io
import json
import os
import re
import shutil
import subprocess
import zipfile

import boto3
import pytest
from cfnlint.decode import cfn_yaml

from cloudformation import BUCKET, STACK, CloudFormation
from conftest import CLI, ROOT, code_block, moto_server
from http_api import http_api, serving

TEMPLATE = cfn_yaml.load(ROOT / "template.yaml")
RESOURCES = TEMPLATE["Resources"]
TABLE = {"Fn::If": ["MakesTable", {"Ref": "Table"}, {"Ref": "ExistingTable"}]}
TOPIC = "arn:aws:sns:us-east-1:123456789012:pager"

CARGO = """#!/bin/sh
[ "$1 $2" = "lambda build" ] || exit 1
mkdir -p target/lambda/keyward-lambda && echo built > target/lambda/keyward-lambda/bootstrap
"""


class Operator:
    """An operator's shell in a checkout that contains a stray private key."""

    def __init__(self, home, aws, cloudformation, cloudformation_url):
        self.checkout, self.stack = home / "keyward", cloudformation
        shutil.copytree(ROOT / "src", self.checkout / "src")
        for name in ["Cargo.toml", "samconfig.toml", "template.yaml"]:
            shutil.copy(ROOT / name, self.checkout)
        (self.checkout / "forgotten.pem").write_text("private")
        (home / "bin").mkdir()
        for name in ["cargo", "cargo-lambda"]:
            (home / "bin" / name).write_text(CARGO)
            (home / "bin" / name).chmod(0o755)
        self.environment = os.environ | {
            "HOME": str(home),
            "PATH": f"{home / 'bin'}:{CLI.parent}:{os.environ['PATH']}",
            "AWS_ENDPOINT_URL": aws,
            "AWS_ENDPOINT_URL_DYNAMODB": aws,
            "AWS_ENDPOINT_URL_CLOUDFORMATION": cloudformation_url,
            "SAM_CLI_TELEMETRY": "0",
            "SAM_CLI_POLL_DELAY": "0.1",
            "KEYWARD_TABLE": "made-by-the-stack",
        }
        self.s3 = boto3.client("s3", endpoint_url=aws)
        self.s3.create_bucket(Bucket=BUCKET)

    def run(self, script, stdin="", succeeds=True, **variables):
        """Returns the script's output. Its variables persist, as in one terminal session."""
        saved = self.checkout.with_name("environment")
        done = subprocess.run(
            ["bash", "-uc", f"{{ {script.strip()}\n}} && env -0 > {saved}"],
            cwd=self.checkout,
            env=self.environment | variables,
            input=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=300,
        )
        assert (done.returncode == 0) == succeeds, done.stdout
        if succeeds:
            pairs = saved.read_text().split("\0")[:-1]
            self.environment = dict(pair.split("=", 1) for pair in pairs)
        return done.stdout

    def deploy_guided(self):
        parameters = [TOPIC if name == "AlarmTopicArn" else "" for name in TEMPLATE["Parameters"]]
        # Name and region; then confirm, roles, rollback, no authorizer, save, file and environment.
        responses = [STACK, "", *parameters, "n", "", "", "y", "", "", ""]
        self.run(code_block("docs/guides/deploy.md", "--guided"), "\n".join(responses) + "\n")
        assert self.stack.parameters["ExistingTable"] == ""

    def uploaded(self):
        """Returns the name of every file in every uploaded archive."""
        names = set()
        for entry in self.s3.list_objects_v2(Bucket=BUCKET).get("Contents", []):
            body = io.BytesIO(self.s3.get_object(Bucket=BUCKET, Key=entry["Key"])["Body"].read())
            if zipfile.is_zipfile(body):
                names.update(zipfile.ZipFile(body).namelist())
        return names

    def delete_build(self):
        shutil.rmtree(self.checkout / ".aws-sam")


@pytest.fixture
def operator(tmp_path):
    cloudformation = CloudFormation()
    with moto_server() as aws, serving(cloudformation.respond) as url:
        yield Operator(tmp_path, aws, cloudformation, url)


def test_deploy_restore_and_deploy_again(operator):
    operator.deploy_guided()
    operator.run("keyward table create")
    printed = {"WORKSPACE_ID": "workspace", "CREDENTIAL": "credential", "PUBLIC_KEY": "public key"}
    for line in code_block("docs/guides/deploy.md", "workspace create").splitlines():
        output = operator.run(line)
        for name, label in printed.items():
            if match := re.search(rf"^{label}  +(\S+)$", output, re.M):
                operator.environment.setdefault(name, match[1])
    assert [path.name for path in operator.checkout.rglob("*.pem")] == ["forgotten.pem"]
    with http_api(operator.environment) as url:
        operator.run(code_block("docs/guides/deploy.md", "export KEYWARD_URL"), URL=url)

    operator.delete_build()
    operator.run(code_block("docs/guides/operations.md", "restore-table"))
    assert "acme" in operator.run(code_block("docs/guides/operations.md", "table-exists"))
    operator.run(code_block("docs/guides/operations.md", "sam deploy"))
    restored = operator.stack.parameters
    assert (restored["ExistingTable"], restored["AlarmTopicArn"]) == ("keyward-restored", TOPIC)
    with http_api(operator.environment | {"KEYWARD_TABLE": restored["ExistingTable"]}) as url:
        operator.run(code_block("docs/guides/operations.md", "keyward check"), KEYWARD_URL=url)
        operator.run(code_block("docs/guides/deploy.md", "sam deploy &&"))
    assert operator.stack.parameters is not restored and operator.stack.parameters == restored
    assert operator.uploaded() == {"bootstrap"}


def test_nothing_is_uploaded_without_a_build(operator):
    commands = ["sam deploy --guided", f"sam package --s3-bucket {BUCKET}"]
    for command in commands:
        assert ".aws-sam/build/template.yaml" in operator.run(command, succeeds=False)
    assert operator.uploaded() == set()

    operator.deploy_guided()
    operator.delete_build()
    assert ".aws-sam/build/template.yaml" in operator.run("sam deploy", succeeds=False)
    assert operator.uploaded() == {"bootstrap"}


def test_without_the_precautions_sam_uploads_the_checkout_and_drops_the_table(operator):
    (operator.checkout / "samconfig.toml").unlink()
    operator.deploy_guided()
    operator.delete_build()
    operator.run("sam deploy --parameter-overrides ExistingTable=keyward-restored")
    assert operator.stack.parameters["ExistingTable"] == "keyward-restored"
    assert {"forgotten.pem", "src/lib.rs"} <= operator.uploaded()
    operator.run("sam build && sam deploy")
    assert operator.stack.parameters["ExistingTable"] == ""


def test_a_failed_restore_leaves_the_cli_on_the_old_table(operator):
    restore = code_block("docs/guides/operations.md", "restore-table")
    assert operator.run(restore + 'echo "$KEYWARD_TABLE"').endswith("\nmade-by-the-stack\n")


def test_a_retained_log_group_guards_against_creating_a_second_table():
    guard = RESOURCES["TableWasMade"]
    assert guard["Condition"] == RESOURCES["Table"]["Condition"]
    assert guard["DeletionPolicy"] == "RetainExceptOnCreate"
    name = json.dumps(guard["Properties"]["LogGroupName"])
    assert re.findall(r'"Ref": "(.*?)"', name) == ["AWS::StackId"]
    for resource, needs in [("Logs", "TableWasMade"), ("Role", "Logs"), ("Function", "Logs")]:
        assert re.search(rf'"(Ref|Fn::GetAtt)": \[?"{needs}"', json.dumps(RESOURCES[resource]))


def test_the_default_throttle_is_within_every_regions_quota():
    assert TEMPLATE["Parameters"]["RateLimit"]["Default"] <= 2500
    assert TEMPLATE["Parameters"]["BurstLimit"]["Default"] <= 1250


def access_line(**context):
    line = RESOURCES["Api"]["Properties"]["AccessLogSettings"]["Format"]
    return json.loads(re.sub(r"\$context\.([\w.]+)", lambda match: context[match[1]], line))


@pytest.mark.parametrize(
    ("status", "from_lambda", "counted"),
    [("429", "-", True), ("429", "200", False), ("401", "200", False), ("400", "-", False)],
)
def test_only_429s_from_api_gateway_itself_are_counted(status, from_lambda, counted):
    # Any other variable in the format, such as the path, is a KeyError.
    line = access_line(requestId="id", status=status, integrationStatus=from_lambda)
    terms = RESOURCES["ApiThrottles"]["Properties"]["FilterPattern"].strip("{ }").split(" && ")
    terms = [re.fullmatch(r'\$\.(\w+) (!?=) "(.*)"', term).groups() for term in terms]
    assert all((line[field] == value) == (sign == "=") for field, sign, value in terms) == counted


def test_the_api_throttles_alarm_reads_what_the_filter_writes():
    counter = RESOURCES["ApiThrottles"]["Properties"]
    destination = RESOURCES["Api"]["Properties"]["AccessLogSettings"]["DestinationArn"]
    assert counter["LogGroupName"] == {"Ref": destination["Fn::GetAtt"][0]}
    [metric] = counter["MetricTransformations"]
    alarm = RESOURCES["ApiThrottlesAlarm"]["Properties"]
    assert alarm["Namespace"] == metric["MetricNamespace"]
    assert alarm["MetricName"] == metric["MetricName"]


def test_the_throttles_alarm_fills_in_every_series_and_covers_the_index():
    total, *series = RESOURCES["ThrottlesAlarm"]["Properties"]["Metrics"]
    assert total["Expression"] == " + ".join(f"FILL({each['Id']}, 0)" for each in series)
    metrics = [each["MetricStat"]["Metric"] for each in series]
    table = [{"Name": "TableName", "Value": TABLE}]
    indexes = [
        [*table, {"Name": "GlobalSecondaryIndexName", "Value": index["IndexName"]}]
        for index in RESOURCES["Table"]["Properties"]["GlobalSecondaryIndexes"]
    ]
    for dimensions in [table, *indexes]:
        names = {metric["MetricName"] for metric in metrics if metric["Dimensions"] == dimensions}
        assert names == {"ReadThrottleEvents", "WriteThrottleEvents"}


def test_every_alarm_is_documented_notifies_and_is_quiet_without_data():
    alarms = {
        name: resource["Properties"]
        for name, resource in RESOURCES.items()
        if "Alarm" in resource["Type"]
    }
    page = (ROOT / "docs/guides/operations.md").read_text()
    assert set(re.findall(r"^\| `(\w+Alarm)`", page, re.M)) == set(alarms)
    for alarm in alarms.values():
        assert alarm["TreatMissingData"] == "notBreaching"
        assert alarm["AlarmActions"]["Fn::If"][1] == [{"Ref": "AlarmTopicArn"}]
