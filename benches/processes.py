"""The processes being measured: a dev server, and a function behind a Lambda Runtime API."""

import base64
import json
import os
import re
import secrets
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from servers import RuntimeApi

ROOT = Path(__file__).resolve().parent.parent
CLI = ROOT / "target/release/keyward"
FUNCTION = ROOT / "target/lambda/keyward-lambda/bootstrap"


def new_key() -> str:
    return secrets.token_hex(24)


def peak_megabytes(pid: int) -> float:
    peak = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(peak[1]) * 1024 / 1e6 if peak else 0.0


def cpu_seconds(pid: int) -> float:
    """Returns the user and system time of all threads, from Linux's per-process clock."""
    return time.clock_gettime((~pid << 3) | 2)


class DevServer:
    """A running `keyward dev`. Builds Lambda events for its sample workspace."""

    def __init__(self, ready: dict[str, str], pid: int) -> None:
        self.pid = pid
        self.group, self.endpoint = ready["group_id"], ready["dynamodb_endpoint"]
        self.port = int(self.endpoint.rsplit(":", 1)[1])
        self.environment = {
            "PATH": os.environ["PATH"],
            "KEYWARD_URL": ready["url"],
            "KEYWARD_API_KEY": ready["api_key"],
            "KEYWARD_PRIVATE_KEY": ready["private_key_path"],
            "KEYWARD_TABLE": ready["table"],
            "AWS_ENDPOINT_URL_DYNAMODB": self.endpoint,
            "AWS_REGION": "us-east-1",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "local",
            "AWS_SECRET_ACCESS_KEY": "local",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        signer = load_pem_private_key(Path(ready["private_key_path"]).read_bytes(), None)
        assert isinstance(signer, Ed25519PrivateKey)
        self.signer = signer

    def event(self, path: str, fields: dict[str, Any]) -> bytes:
        event = json.loads((ROOT / "events/register.json").read_text())
        event["rawPath"] = event["requestContext"]["http"]["path"] = f"/v1/gateway/{path}"
        event["body"] = json.dumps(fields)
        signature = self.signer.sign(event["body"].encode())
        event["headers"]["x-baseten-signature"] = base64.b64encode(signature).decode()
        return json.dumps(event).encode()

    def get(self, path: str, query: dict[str, str]) -> bytes:
        event = json.loads(self.event(path, {}))
        event["requestContext"]["http"]["method"] = "GET"
        return json.dumps(event | {"rawQueryString": urlencode(query), "body": ""}).encode()

    def register(self, key: str) -> bytes:
        return self.event(f"groups/{self.group}/api_keys/register", {"key": key})

    def verify(self, key: str, model: str | None) -> bytes:
        return self.event("verify", {"key": key, "model": model})


@contextmanager
def dev_server(data: Path, cli: Path = CLI) -> Iterator[DevServer]:
    command = [str(cli), "dev", "--json", "--port", "0", "--data", str(data)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            assert process.stdout
            yield DevServer(json.loads(process.stdout.readline()), process.pid)
        finally:
            process.kill()


@dataclass
class Function:
    api: RuntimeApi
    pid: int
    started: float

    def invoke_ok(self, event: bytes) -> float:
        """Returns when the response arrived. Raises on a rejection, which would skew timings."""
        body, responded_at = self.api.invoke(event)
        if not (body.get("ok") or body.get("valid")):
            raise RuntimeError(f"the function returned {body}")
        return responded_at

    def cpu_seconds(self) -> float:
        return cpu_seconds(self.pid)


@contextmanager
def function(command: list[str], environment: dict[str, str]) -> Iterator[Function]:
    api = RuntimeApi()
    environment = environment | api.environment
    started = time.perf_counter()
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, env=environment, stdout=quiet, stderr=quiet) as process:
        try:
            yield Function(api, process.pid, started)
        finally:
            process.kill()
            api.close()
