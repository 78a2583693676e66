"""Deploys with SAM to MiniStack, an AWS emulator that runs the function and enforces its role."""

import io
import json
import os
import re
import shutil
import subprocess
import time
import zipfile
from contextlib import contextmanager
from urllib.parse import urlsplit

import boto3

from conftest import CLI, ROOT, code_block, free_port, running, wait_for_port

STACK = "sam-app"
TOPIC = "arn:aws:sns:us-east-1:000000000000:pager"
BUILD = ROOT / ".aws-sam/build"

# Yields the binary that the real `sam build` made, so that the docs' builds compile nothing.
CARGO = """#!/bin/sh
[ "$1 $2" = "lambda build" ] || exit 1
echo "$*" >> "$HOME/builds"
mkdir -p target/lambda/keyward-lambda && cp "$BOOTSTRAP" target/lambda/keyward-lambda/bootstrap
"""


@contextmanager
def ministack(folder):
    """Yields the AWS variables for a new emulator, whose functions inherit its environment."""
    port = free_port()
    aws = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    folder.mkdir()
    settings = {
        "PATH": os.environ["PATH"],
        "HOME": str(folder),
        "TMPDIR": str(folder),
        "BIND_HOST": "127.0.0.1",
        "GATEWAY_PORT": str(port),
        "AUTH": "true",
        "SFTP_ENABLED": "0",
        "IOT_MTLS_ENABLED": "0",
        # It would otherwise remove other MiniStacks' containers from the user's Docker.
        "DOCKER_HOST": f"unix://{folder}/no-docker",
    }
    with (
        (folder / "log").open("w") as log,
        running(["ministack"], cwd=folder, env=aws | settings, stdout=log, stderr=log),
    ):
        wait_for_port(port)
        yield aws


def without_metric_math(template):
    """Removes the one resource that MiniStack rejects."""
    template, count = re.subn(r"^  ThrottlesAlarm:\n(    .*\n)+", "", template, flags=re.M)
    assert count == 1
    return template


class Operator:
    """An operator's shell, in a checkout that contains a stray private key."""

    def __init__(self, home, aws):
        self.home, self.checkout, self.aws = home, home / "keyward", aws
        for name in ["src", "examples"]:
            shutil.copytree(ROOT / name, self.checkout / name)
        for name in ["Cargo.toml", "samconfig.toml"]:
            shutil.copy(ROOT / name, self.checkout)
        template = without_metric_math((ROOT / "template.yaml").read_text())
        (self.checkout / "template.yaml").write_text(template)
        (self.checkout / "forgotten.pem").write_text("private")
        (home / "bin").mkdir()
        for name in ["cargo", "cargo-lambda"]:
            (home / "bin" / name).write_text(CARGO)
            (home / "bin" / name).chmod(0o755)
        # SAM would otherwise ask PyPI for its latest version.
        (home / ".aws-sam").mkdir()
        (home / ".aws-sam/metadata.json").write_text(json.dumps({"lastVersionCheck": time.time()}))
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("AWS_", "KEYWARD_"))}
        self.environment = inherited | aws
        self.environment |= {
            "HOME": str(home),
            "PATH": f"{home / 'bin'}:{CLI.parent}:{os.environ['PATH']}",
            "BOOTSTRAP": str(BUILD / "Function/bootstrap"),
            "SAM_CLI_TELEMETRY": "0",
            "SAM_CLI_POLL_DELAY": "0.1",
        }

    def client(self, service):
        return boto3.client(
            service,
            endpoint_url=self.aws["AWS_ENDPOINT_URL"],
            region_name=self.aws["AWS_REGION"],
            aws_access_key_id=self.aws["AWS_ACCESS_KEY_ID"],
            aws_secret_access_key=self.aws["AWS_SECRET_ACCESS_KEY"],
        )

    def run(self, script, stdin="", succeeds=True, **variables):
        """Returns the script's output. Its variables persist, as in one terminal."""
        saved = self.home / "environment"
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

    def keyward(self, arguments):
        return json.loads(self.run(f"keyward {arguments} --json 2>/dev/null"))

    def describe(self, kind, stack=STACK):
        """Returns a stack's `Parameter`s or `Output`s."""
        [description] = self.client("cloudformation").describe_stacks(StackName=stack)["Stacks"]
        return {each[f"{kind}Key"]: each[f"{kind}Value"] for each in description[f"{kind}s"]}

    def resources(self):
        """Returns the physical id of each resource in Keyward's stack."""
        resources = self.client("cloudformation").describe_stack_resources(StackName=STACK)
        return {
            r["LogicalResourceId"]: r["PhysicalResourceId"] for r in resources["StackResources"]
        }

    def local_url(self, output, stage=""):
        """Translates a stack's URL, which names an AWS host, to the emulator's."""
        url = urlsplit(output)
        api = url.hostname.split(".")[0]
        return f"{self.aws['AWS_ENDPOINT_URL']}/_aws/execute-api/{api}{stage}{url.path}"

    def deploy_guided(self):
        template = (self.checkout / "template.yaml").read_text()
        names = re.findall(r"^  (\w+):", template.partition("\nConditions:")[0], re.M)
        parameters = [TOPIC if name == "AlarmTopicArn" else "" for name in names]
        # Name and region; then confirm, roles, rollback, no authorizer, save, file and environment.
        responses = [STACK, "", *parameters, "n", "", "", "y", "", "", ""]
        self.run(code_block("docs/guides/deploy.md", "--guided"), "\n".join(responses) + "\n")

    def add_routes(self):
        """Adds the route in SAM's OpenAPI body, which MiniStack ignores."""
        stack, gateway = self.resources(), self.client("apigatewayv2")
        api = {"ApiId": stack["Api"]}
        processed = self.client("cloudformation").get_template(
            StackName=STACK, TemplateStage="Processed"
        )
        paths = processed["TemplateBody"]["Resources"]["Api"]["Properties"]["Body"]["paths"]
        [(route, methods)] = paths.items()
        declared = methods["x-amazon-apigateway-any-method"]["x-amazon-apigateway-integration"]
        [name] = re.findall(r"\$\{(\w+)\.Arn\}", declared["uri"]["Fn::Sub"])
        function = self.client("lambda").get_function_configuration(FunctionName=stack[name])
        integration = gateway.create_integration(
            IntegrationType=declared["type"].upper(),
            IntegrationUri=function["FunctionArn"],
            PayloadFormatVersion=declared["payloadFormatVersion"],
            **api,
        )
        target = f"integrations/{integration['IntegrationId']}"
        gateway.create_route(RouteKey=route, Target=target, **api)

    def set_up(self):
        """Follows the deploy guide after the first deploy. Ends with `keyward check`."""
        outputs = self.describe("Output")
        self.environment["KEYWARD_TABLE"] = outputs["TableName"]
        self.add_routes()
        labels = {"WORKSPACE_ID": "workspace", "CREDENTIAL": "credential"}
        labels |= {"PUBLIC_KEY": "public key"}
        for line in code_block("docs/guides/deploy.md", "workspace create").splitlines():
            output = self.run(line)
            for name, label in labels.items():
                if match := re.search(rf"^{label}  +(\S+)$", output, re.M):
                    self.environment.setdefault(name, match[1])
        url = self.local_url(outputs["Url"], "/$default")
        self.run(code_block("docs/guides/deploy.md", "export KEYWARD_URL"), URL=url)

    def uploaded(self):
        """Returns the name of every file in every uploaded archive."""
        s3, names = self.client("s3"), set()
        for bucket in [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]]:
            for entry in s3.list_objects_v2(Bucket=bucket).get("Contents", []):
                body = io.BytesIO(s3.get_object(Bucket=bucket, Key=entry["Key"])["Body"].read())
                if zipfile.is_zipfile(body):
                    names.update(zipfile.ZipFile(body).namelist())
        return names

    def delete_build(self):
        shutil.rmtree(self.checkout / ".aws-sam")


@contextmanager
def operator_in(home):
    with ministack(home / "ministack") as aws:
        yield Operator(home, aws)
