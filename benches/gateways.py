"""Starts the scripted upstream and the proxies in front of it, all on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from http.client import HTTPConnection
from pathlib import Path
from string import Template
from typing import Any
from urllib.parse import urlsplit

from functions import MODEL
from processes import ROOT, DevServer, new_key
from upstream import CHAT, MESSAGES

# LiteLLM downloads each of these unless it is told to use its bundled copy.
LITELLM_LOCAL = [
    "MODEL_COST_MAP",
    "ANTHROPIC_BETA_HEADERS",
    "AUTOROUTER_PRESETS",
    "BLOG_POSTS",
    "POLICY_TEMPLATES",
]
# A spool removes delivered reports 200 ms later, which is part of those calls' cost.
SPOOL_REMOVAL_SECONDS = 0.2


@dataclass
class Server:
    pid: int
    port: int
    key: str
    metrics_port: int | None = None
    path: str = CHAT
    expected_headers: dict[str, str] = field(default_factory=dict)
    # For how long it puts off some of a call's work.
    deferral_seconds: float = 0

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"


def port_of(url: str) -> int:
    return urlsplit(url).port or 80


@contextmanager
def running(command: list[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def scripted_upstream() -> Iterator[Server]:
    with running(
        [sys.executable, str(ROOT / "benches/upstream.py")], stdout=subprocess.PIPE
    ) as process:
        assert process.stdout
        yield Server(process.pid, int(process.stdout.readline()), "unused")


@contextmanager
def spool_flags() -> Iterator[list[str]]:
    """The spool is under `target`, because other files are usually in memory and a spool is not."""
    (ROOT / "target").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=ROOT / "target") as spool:
        yield ["--spool", spool]


def high_limit_key(cli: Path, dev: DevServer, budget: bool) -> str:
    """Returns a key with a rate limit, a usage limit and maybe a budget, all too high to reach."""

    def run(*arguments: str, stdin: str = "") -> bytes:
        command = [str(cli), "--json", *arguments]
        return subprocess.check_output(command, env=dev.environment, input=stdin.encode())

    limits = [f"--limit=requests/minute={10**6}", f"--limit=tokens/day={10**10}"]
    group = json.loads(run("group", "create", new_key(), "--model", MODEL, *limits))
    if budget:
        run("price", "set", MODEL, "--group", group["id"], "--input=2", "--output=10")
        run("group", "update", group["id"], f"--budget=month={10**6}")
    key = new_key()
    run("register", "--group", group["id"], stdin=key)
    return key


@contextmanager
def keyward_proxy(
    cli: Path,
    flags: list[str],
    dev: DevServer,
    upstream: Server,
    keyward_url: str | None = None,
    budget: bool = False,
) -> Iterator[Server]:
    """Is called on the same API as `upstream`.

    `keyward_url` is a relay in front of `dev`, which the proxy then calls instead.
    """
    environment = dev.environment | ({"KEYWARD_URL": keyward_url} if keyward_url else {})
    command = [str(cli), "proxy", "--json", "--listen", "127.0.0.1:0", "--upstream", upstream.url]
    with running(
        command + flags, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        assert process.stdout
        ready = json.loads(process.stdout.readline())
        metrics_port = port_of(ready["metrics_url"]) if ready.get("metrics_url") else None
        yield Server(
            process.pid,
            port_of(ready["url"]),
            high_limit_key(cli, dev, budget),
            metrics_port,
            upstream.path,
            deferral_seconds=SPOOL_REMOVAL_SECONDS if "--spool" in flags else 0,
        )


def install(name: str) -> str:
    """Installs the program that `benches/NAME.txt` pins, and returns its path.

    It goes into the same cache as `.ci/tools.sh` uses, but on demand, since CI does not need it.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "keyward-tools", name)
    pin, installed = ROOT / f"benches/{name}.txt", home / "installed.txt"
    if not installed.exists() or installed.read_text() != pin.read_text():
        subprocess.run([sys.executable, "-m", "venv", "--clear", str(home)], check=True)
        pip = [str(home / "bin/pip"), "install", "--quiet", "--requirement", str(pin)]
        subprocess.run(pip, check=True, stdout=sys.stderr)
        shutil.copy(pin, installed)
    return str(home / "bin" / name)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as free:
        return int(free.getsockname()[1])


@contextmanager
def peer(
    command: list[str], port: int, folder: Path, variables: dict[str, str] | None = None
) -> Iterator[int]:
    """Yields the process id once it listens. User variables, such as `http_proxy`, are unset."""
    log = folder / f"{Path(command[0]).name}.log"
    environment = {"PATH": os.environ["PATH"]} | (variables or {})
    with (
        log.open("wb") as output,
        running(command, env=environment, cwd=folder, stdout=output, stderr=output) as process,
    ):
        deadline = time.monotonic() + 120
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.2)
        else:
            raise RuntimeError(f"{command[0]} did not start:\n{log.read_text()}")
        try:
            yield process.pid
        finally:
            # Lets it stop its own children first.
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)


@contextmanager
def nginx_relay(upstream: Server, folder: Path) -> Iterator[Server]:
    if not shutil.which("nginx"):
        raise SystemExit("nginx is not on the path: install it, or let .ci/run unpack it once")
    port, config = free_port(), folder / "nginx.conf"
    template = Template((ROOT / "benches/nginx.conf").read_text())
    config.write_text(template.substitute(port=port, upstream_port=upstream.port))
    with peer(["nginx", "-p", str(folder), "-c", str(config)], port, folder) as pid:
        yield Server(pid, port, upstream.key)


@contextmanager
def vllm_router(upstream: Server, folder: Path) -> Iterator[Server]:
    """Runs without request logging, and with a policy that does not index prompts."""
    port = free_port()
    command = [
        install("vllm-router"),
        f"--worker-urls={upstream.url}",
        "--host=127.0.0.1",
        f"--port={port}",
        "--prometheus-host=127.0.0.1",
        f"--prometheus-port={free_port()}",
        "--policy=round_robin",
        "--log-level=error",
    ]
    with peer(command, port, folder, {"HF_HUB_OFFLINE": "1"}) as pid:
        yield Server(pid, port, upstream.key)


def wait_until_healthy(port: int, path: str) -> None:
    deadline = time.monotonic() + 180
    while time.monotonic() < deadline:
        with suppress(OSError), closing(HTTPConnection("127.0.0.1", port, timeout=5)) as connection:
            connection.request("GET", path)
            if connection.getresponse().status == 200:
                return
        time.sleep(0.2)
    raise RuntimeError(f"port {port} did not answer {path}")


@contextmanager
def litellm_gateway(upstream: Server, folder: Path) -> Iterator[Server]:
    """Runs LiteLLM's Rust gateway in its cheapest configuration: a master key and no database.

    The gateway serves only Messages, and only without `litellm_settings`. It silently passes
    anything else to a Python server, so each response must show that Rust served it.
    """
    key, config, port = f"sk-{new_key()}", folder / "litellm.yaml", free_port()
    route = {"model": "anthropic/model", "api_base": upstream.url, "api_key": upstream.key}
    settings = {
        "model_list": [{"model_name": MODEL, "litellm_params": route}],
        "general_settings": {"master_key": key},
    }
    config.write_text(json.dumps(settings))
    environment = {f"LITELLM_LOCAL_{name}": "True" for name in LITELLM_LOCAL} | {
        "LITELLM_RUST_FIRST": "true",
        "LITELLM_MODE": "PRODUCTION",
        "OTEL_SDK_DISABLED": "true",
        "HF_HUB_OFFLINE": "1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    command = [install("litellm"), f"--config={config}", "--host=127.0.0.1", f"--port={port}"]
    with peer(command, port, folder, environment) as pid:
        # Python's start-up would otherwise count as the first rounds' CPU.
        wait_until_healthy(port, "/health/liveliness")
        yield Server(pid, port, key, path=MESSAGES, expected_headers={"x-litellm-gateway": "rust"})
