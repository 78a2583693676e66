"""A fake CloudFormation for `sam deploy`. It stores parameters and creates no resources."""

from datetime import UTC, datetime
from urllib.parse import parse_qsl
from xml.sax.saxutils import escape

BUCKET = "sam-artefacts"
STACK = "sam-app"
MANAGED_STACK = {
    "StackStatus": "CREATE_COMPLETE",
    "Tags": [{"Key": "ManagedStackSource", "Value": "AwsSamCli"}],
    "Outputs": [{"OutputKey": "SourceBucket", "OutputValue": BUCKET}],
}


def xml(value):
    if isinstance(value, dict):
        return "".join(f"<{name}>{xml(inner)}</{name}>" for name, inner in value.items())
    if isinstance(value, list):
        return "".join(xml({"member": item}) for item in value)
    return escape(value)


class CloudFormation:
    def __init__(self):
        self.parameters, self.proposed, self.status = {}, {}, None

    def respond(self, _, body):
        form = dict(parse_qsl(body.decode(), keep_blank_values=True))
        action = form["Action"]
        if (result := self.result(action, form)) is None:
            message = f"Stack with id {form['StackName']} does not exist"
            error = {"Error": {"Code": "ValidationError", "Message": message}}
            return 400, {}, xml({"ErrorResponse": error}).encode()
        return 200, {}, xml({f"{action}Response": {f"{action}Result": result}}).encode()

    def result(self, action, form):
        if form["StackName"] == "aws-sam-cli-managed-default":
            return {"Stacks": [MANAGED_STACK]}
        if form["StackName"] != STACK:
            return None
        now = datetime.now(UTC).isoformat()
        match action:
            case "DescribeStacks":
                return self.status and {"Stacks": [{"StackStatus": self.status}]}
            case "GetTemplateSummary":
                return {"Parameters": [{"ParameterKey": name} for name in self.parameters]}
            case "CreateChangeSet":
                self.proposed = {
                    name: form.get(field.removesuffix("Key") + "Value", self.parameters.get(name))
                    for field, name in form.items()
                    if field.endswith(".ParameterKey")
                }
                return {"Id": "change"}
            case "DescribeChangeSet":
                return {"Status": "CREATE_COMPLETE", "Changes": []}
            case "ExecuteChangeSet":
                self.parameters = self.proposed
                self.status = "UPDATE_COMPLETE" if self.status else "CREATE_COMPLETE"
                return {}
            case "DescribeStackEvents":
                event = {
                    "EventId": now,
                    "Timestamp": now,
                    "StackId": STACK,
                    "StackName": STACK,
                    "LogicalResourceId": STACK,
                    "PhysicalResourceId": STACK,
                    "ResourceType": "AWS::CloudFormation::Stack",
                    "ResourceStatus": self.status or "REVIEW_IN_PROGRESS",
                }
                return {"StackEvents": [event]}
        raise NotImplementedError(action)
