"""Checks the proxy's Prometheus metrics, and its systemd, Kubernetes and Docker examples."""

import json
import re
import shlex
import subprocess
import tempfile
import threading
import tomllib
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import kubernetes_validate
import pytest
import yaml
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from conftest import CLI, ROOT, running

UNIT = (ROOT / "examples/keyward-proxy.service").read_text()
STATEFUL_SET, SERVICE = yaml.safe_load_all((ROOT / "examples/kubernetes.yaml").read_text())
POD = STATEFUL_SET["spec"]["template"]["spec"]
[CONTAINER] = POD["containers"]
PAGE = "".join((ROOT / "docs" / kind / "proxy.md").read_text() for kind in ["guides", "reference"])
# After draining, the proxy allows 1 second for final errors. It then gives up on reports after 30
# seconds without a delivery, and on the log after 10 without a write. A backlog that is still being
# delivered can take longer, but the examples spool it.
SECONDS_AFTER_DRAIN = 41


class ModelServer(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b'{"usage": {"prompt_tokens": 7, "completion_tokens": 5}}')


@contextmanager
def proxy(arguments):
    """Runs the proxy with these arguments, on a scripted upstream and free loopback ports.

    A spool under `/var/lib` moves to a temporary folder.
    """
    with (
        HTTPServer(("127.0.0.1", 0), ModelServer) as upstream,
        tempfile.TemporaryDirectory() as state,
    ):
        threading.Thread(target=upstream.serve_forever, daemon=True).start()
        line = re.sub(r"[\d.]+:[89]788", "127.0.0.1:0", shlex.join(arguments))
        line = re.sub(r"http://\S+:8000", f"http://127.0.0.1:{upstream.server_port}", line)
        line = line.replace("/var/lib", shlex.quote(state))
        with running([CLI, "--json", *shlex.split(line)], stdout=subprocess.PIPE) as process:
            yield json.loads(process.stdout.readline())
        upstream.shutdown()


def call(dev, url, slug):
    group = f"groups/{dev.group}"
    dev.http.patch(group, json={"models": [{"slug": slug}]}).raise_for_status()
    headers = {"X-Api-Key": dev.http.post(f"{group}/api_keys").json()["api_key"]}
    return httpx.post(f"{url}/v1/chat/completions", json={"model": slug}, headers=headers)


def setting(name):
    [value] = re.findall(rf"^{name}=(.*)", UNIT.replace("\\\n", ""), re.M)
    return value


def test_metrics_parse_as_openmetrics_and_match_the_docs(dev):
    slug = 'lab/"quoted"\\modèle'
    with proxy(
        shlex.split(
            "proxy --upstream http://model:8000 --listen 127.0.0.1:8788 --metrics 127.0.0.1:9788"
        )
    ) as ready:
        assert call(dev, ready["url"], slug).status_code == 200
        reply = httpx.get(ready["metrics_url"])
    assert reply.headers["Content-Type"].startswith("application/openmetrics-text")
    families = list(text_string_to_metric_families(reply.text))
    samples = [sample[:3] for family in families for sample in family.samples]
    assert ("keyward_proxy_calls_total", {"code": "OK", "model": slug}, 1) in samples
    assert ("keyward_proxy_tokens_total", {"kind": "output", "model": slug}, 5) in samples

    served = {(f.name + "_total" * (f.type == "counter"), f.type) for f in families}
    assert served == set(re.findall(r"^\| `(keyward_proxy_\w+)` \| (\w+) \|", PAGE, re.M))
    mentioned = set(re.findall(r"keyward_proxy_\w+", PAGE))
    assert mentioned <= {name for name, _ in served} | {name for name, _, _ in samples}


@pytest.mark.parametrize(
    ("command", "seconds_to_stop"),
    [
        (shlex.split(setting("ExecStart")), int(setting("TimeoutStopSec"))),
        (
            CONTAINER["command"] + CONTAINER["args"],
            POD["terminationGracePeriodSeconds"]
            - CONTAINER["lifecycle"]["preStop"]["sleep"]["seconds"],
        ),
    ],
    ids=["systemd", "kubernetes"],
)
def test_an_example_serves_and_allows_time_for_graceful_shutdown(dev, command, seconds_to_stop):
    [drain] = re.findall(r"--drain-timeout[ =](\d+)", shlex.join(command))
    assert seconds_to_stop > int(drain) + SECONDS_AFTER_DRAIN
    with proxy(command[1:]) as ready:
        for probe in ["readinessProbe", "livenessProbe"]:
            assert httpx.get(ready["url"] + CONTAINER[probe]["httpGet"]["path"]).status_code == 200
        assert call(dev, ready["url"], "lab/model").status_code == 200
        assert httpx.get(ready["metrics_url"]).status_code == 200


def test_the_unit_passes_systemd_analyze(tmp_path):
    unit = tmp_path / "keyward-proxy.service"
    unit.write_text(UNIT.replace("/usr/local/bin/keyward", str(CLI)))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    # A misspelt setting is only a warning.
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


@pytest.mark.parametrize("resource", [STATEFUL_SET, SERVICE], ids=lambda resource: resource["kind"])
def test_the_manifest_matches_the_kubernetes_schema(resource):
    kubernetes_validate.validate(resource, "1.37", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        misspelt = resource | {"spec": resource["spec"] | {"selektor": {}}}
        kubernetes_validate.validate(misspelt, "1.37", strict=True)


def test_the_pod_meets_the_restricted_pod_security_standard():
    # Anything else, such as a host namespace, a volume or a sysctl, needs a look at the standard.
    assert set(POD) == {
        "automountServiceAccountToken",
        "containers",
        "securityContext",
        "terminationGracePeriodSeconds",
    }
    assert not any("hostPort" in port for port in CONTAINER["ports"])
    context = POD["securityContext"] | CONTAINER["securityContext"]
    assert context.pop("runAsUser") != 0
    for unrestricted in ["fsGroup", "fsGroupChangePolicy", "readOnlyRootFilesystem"]:
        context.pop(unrestricted)
    assert context == {
        "allowPrivilegeEscalation": False,
        "capabilities": {"drop": ["ALL"]},
        "runAsNonRoot": True,
        "seccompProfile": {"type": "RuntimeDefault"},
    }


def test_the_dockerfile_agrees_with_the_project_and_the_manifest():
    dockerfile = (ROOT / "examples/Dockerfile").read_text()
    package = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]
    assert f"FROM rust:{package['rust-version']}-" in dockerfile
    assert f"USER {CONTAINER['securityContext']['runAsUser']}:" in dockerfile
    assert f"ENTRYPOINT {json.dumps(CONTAINER['command'])}" in dockerfile
    copied = " ".join(re.findall(r"^COPY ([^-].*) \S+$", dockerfile, re.M)).split()
    assert all((ROOT / name).exists() for name in copied)
    ignored = (ROOT / "examples/Dockerfile.dockerignore").read_text().split()
    assert ignored == ["*", *sorted(f"!{name}" for name in copied)]
