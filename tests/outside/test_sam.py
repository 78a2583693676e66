"""Runs the docs' deploy and restore steps with SAM on MiniStack, and checks the template."""

import json
import re

import pytest
from cfnlint.decode import cfn_yaml

from conftest import ROOT, code_block
from ministack import TOPIC, operator_in

TEMPLATE = cfn_yaml.load(ROOT / "template.yaml")
RESOURCES = TEMPLATE["Resources"]
TABLE = {"Fn::If": ["MakesTable", {"Ref": "Table"}, {"Ref": "ExistingTable"}]}


@pytest.fixture
def operator(tmp_path):
    with operator_in(tmp_path) as operator:
        yield operator


def test_deploy_restore_and_deploy_again(operator):
    operator.deploy_guided()
    operator.set_up()
    assert (operator.home / "builds").read_text().count("\n") == 1, "one build for both functions"
    assert "Authorizer" not in operator.resources()
    assert [path.name for path in operator.checkout.rglob("*.pem")] == ["forgotten.pem"]
    operator.run(code_block("docs/guides/authorizer.md", "AuthorizerWorkspace"))

    operator.delete_build()
    operator.run(code_block("docs/guides/operations.md", "restore-table"))
    assert "acme" in operator.run(code_block("docs/guides/operations.md", "table-exists"))
    operator.run(code_block("docs/guides/operations.md", "sam deploy"))
    restored = operator.describe("Parameter")
    assert (restored["ExistingTable"], restored["AlarmTopicArn"]) == ("keyward-restored", TOPIC)
    authorizer = operator.client("lambda").get_function_configuration(
        FunctionName=operator.resources()["Authorizer"]
    )
    assert authorizer["Environment"]["Variables"]["KEYWARD_TABLE"] == "keyward-restored"
    # Only the new table has this credential.
    credential = operator.keyward('credential create "$WORKSPACE_ID" --scope management')["api_key"]
    check = code_block("docs/guides/operations.md", "keyward check")
    operator.run(check, KEYWARD_API_KEY=credential)

    # A later deploy has something to change, or SAM would fail it.
    template = operator.checkout / "template.yaml"
    template.write_text(template.read_text().replace("MemorySize: 512", "MemorySize: 1024"))
    operator.run(code_block("docs/guides/deploy.md", "sam deploy &&"))
    assert operator.describe("Parameter") == restored
    assert operator.uploaded() == {"bootstrap"}


def test_nothing_is_uploaded_without_a_build(operator):
    operator.client("s3").create_bucket(Bucket="artefacts")
    deploy = "sam deploy --stack-name keyward --s3-bucket artefacts"
    for command in ["sam deploy --guided", deploy, "sam package --s3-bucket artefacts"]:
        assert ".aws-sam/build/template.yaml" in operator.run(command, succeeds=False)
    assert operator.uploaded() == set()


def test_without_the_precautions_sam_uploads_the_checkout_and_drops_the_table(operator):
    (operator.checkout / "samconfig.toml").unlink()
    # No function runs here, and a small file is quicker to upload.
    operator.environment["BOOTSTRAP"] = "/bin/true"
    operator.deploy_guided()
    operator.delete_build()
    operator.run("sam deploy --parameter-overrides ExistingTable=keyward-restored")
    assert operator.describe("Parameter")["ExistingTable"] == "keyward-restored"
    assert {"forgotten.pem", "src/lib.rs"} <= operator.uploaded()
    assert '"ExistingTable": ""' in operator.run("sam build && sam deploy --no-execute-changeset")


def test_a_failed_restore_leaves_the_cli_on_the_old_table(operator):
    script = code_block("docs/guides/operations.md", "restore-table") + 'echo "$KEYWARD_TABLE"'
    assert operator.run(script, KEYWARD_TABLE="missing").endswith("\nmissing\n")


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
