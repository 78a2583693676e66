"""Runs nginx, Caddy, Traefik and Envoy on examples/, changing only the ports and credential."""

import os
import re
import shutil
import threading
import time
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

from conftest import ROOT, avoid_midnight, dev_server, free_port, running, wait_for_port

EXAMPLES = {
    "nginx": "nginx.conf",
    "caddy": "Caddyfile",
    "traefik": "traefik.yaml",
    "envoy": "envoy.yaml",
}
SLUG = "my-api"
PREPAID = [{"unit": "TOTAL", "amount": "0"}]


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *_):
        pass

    def respond(self, status, body):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


class Service(Handler):
    def do_GET(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append((self.path, self.headers, self.body))
        if self.path == "/stream":
            self.stream()
        elif self.path == "/hang-up":
            self.close_connection = True
        elif self.path.startswith("/status/"):
            self.respond(int(self.path.removeprefix("/status/")), b'"from the service"')
        else:
            self.respond(200, b"{}")

    do_POST = do_GET

    def stream(self):
        """Sends the second event only after the client has received the first."""
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        self.wfile.write(b"9\r\ndata: 1\n\n\r\n")
        if self.server.first_event_received.acquire(timeout=10):
            self.wfile.write(b"9\r\ndata: 2\n\n\r\n")
        self.wfile.write(b"0\r\n\r\n")


class KeywardWithoutStorage(Handler):
    def do_GET(self):
        self.server.requests.append(self.path)
        self.respond(503, b'{"error": {"message": "Storage is unavailable", "type": "api_error"}}')


@contextmanager
def serving(handler):
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.requests, server.first_event_received = [], threading.Semaphore(0)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture(scope="module")
def keyward(tmp_path_factory):
    with dev_server(tmp_path_factory.mktemp("keyward")) as server:
        yield server


@pytest.fixture(scope="module")
def service():
    with serving(Service) as server:
        yield server


@pytest.fixture
def requests(service):
    """The path, headers and body of each request that reaches the service during a test."""
    service.requests.clear()
    return service.requests


@pytest.fixture(scope="module", params=EXAMPLES)
def name(request):
    assert shutil.which(request.param), "see .ci/run for how to install it"
    return request.param


@pytest.fixture(scope="module")
def start(name, keyward, service, tmp_path_factory):
    """Runs an example with the command in its opening comment, and yields a client for it."""

    @contextmanager
    def start(keyward_port=keyward.http.base_url.port, credential=keyward.ready["api_key"]):
        folder, port = tmp_path_factory.mktemp(name), free_port()
        values = {
            "8080": port,
            "8787": keyward_port,
            "8000": service.server_port,
            "YOUR_CREDENTIAL": credential,
        }
        text = (ROOT / "examples" / EXAMPLES[name]).read_text()
        text = re.sub("|".join(values), lambda match: str(values[match[0]]), text)
        (folder / EXAMPLES[name]).write_text(text)
        command = re.search(r"^#   (.*)", text, re.M)[1].replace("kw_...", credential)
        # Caddy keeps state in the user's folders.
        home = {"XDG_DATA_HOME": str(folder), "XDG_CONFIG_HOME": str(folder)}
        with (
            running(["bash", "-c", command], cwd=folder, env=os.environ | home),
            httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=30) as client,
        ):
            wait_for_port(port)
            # Traefik listens before it has routes.
            for _ in range(300):
                if client.get("/").status_code != 404:
                    break
                time.sleep(0.1)
            yield client

    return start


@pytest.fixture(scope="module")
def proxy(start):
    with start() as client:
        yield client


class Customer:
    def __init__(self, keyward, slug=SLUG, **limits):
        self.http, self.id = keyward.http, uuid.uuid4().hex
        group = {
            "metadata": {"external_entity_id": f"é {self.id}"},
            "models": [{"slug": slug, **limits}],
        }
        self.group = self.http.post("groups", json=group).raise_for_status().json()["id"]
        self.key = self.http.post(f"groups/{self.group}/api_keys").json()["api_key"]
        self.prefix = self.key[:16]
        self.bearer = {"Authorization": f"Bearer {self.key}"}
        self.identity = {
            "x-keyward-prefix": [self.prefix],
            "x-keyward-group": [self.group],
            "x-keyward-customer": [f"%C3%A9%20{self.id}"],
        }

    def update(self, **fields):
        self.http.patch(f"groups/{self.group}", json=fields).raise_for_status()

    def add_credit(self, amount):
        credit = {"id": uuid.uuid4().hex, "group_id": self.group, "amount": amount}
        self.http.post("credits", json=credit).raise_for_status()

    def spent(self):
        usage = self.http.get(f"groups/{self.group}/usage").json()["usage"][SLUG]
        return {limit["type"]: limit["current_usage"] or 0 for limit in usage}


def limit(kind, unit, threshold):
    return {"type": kind, "unit": unit, "threshold": threshold}


@pytest.fixture
def customer(keyward):
    return Customer(keyward, usage_limits=[limit("REQUEST", "DAY", 50), limit("TOKEN", "DAY", 70)])


def identity(headers):
    """Returns the X-Keyward-* headers as WSGI reads them, with underscores as hyphens."""
    merged = {}
    for header, value in headers.items():
        merged.setdefault(header.lower().replace("_", "-"), []).append(value)
    return {header: values for header, values in merged.items() if header.startswith("x-keyward-")}


def assert_rejected(reply, status):
    assert reply.status_code == status, reply.text
    assert reply.headers["Content-Type"] == "application/json"
    assert reply.json()["error"]["message"] and reply.json()["error"]["type"]


@pytest.mark.parametrize(
    "header, scheme",
    [("Authorization", "Bearer "), ("Authorization", "api-key "), ("X-Api-Key", "")],
)
def test_the_service_receives_identity_headers_and_no_secret(
    proxy, keyward, customer, requests, header, scheme
):
    assert proxy.get("/a/b?c=d", headers={header: scheme + customer.key}).status_code == 200
    [(path, headers, _)] = requests
    assert (path, identity(headers)) == ("/a/b?c=d", customer.identity)
    assert customer.key not in str(headers) and keyward.ready["api_key"] not in str(headers)


@pytest.mark.parametrize("form", ["X-Keyward-{}", "x-KEYWARD-{}", "X_Keyward_{}"])
def test_a_client_cannot_forge_identity_headers(name, proxy, customer, requests, form):
    words = ["Prefix", "Group", "Customer", "Credential", "Model"]
    if name != "nginx":  # nginx can remove headers only by exact name.
        words.append("Anything")
    forged = [(form.format(word), "forged") for word in words] * 2
    assert proxy.get("/", headers=[*customer.bearer.items(), *forged]).status_code == 200
    [(_, headers, _)] = requests
    assert identity(headers) == customer.identity


def test_a_client_cannot_strip_identity_headers_as_hop_by_hop(proxy, customer, requests):
    hop_by_hop = {"Connection": ", ".join(customer.identity)}
    assert proxy.get("/", headers=customer.bearer | hop_by_hop).status_code == 200
    [(_, headers, _)] = requests
    assert identity(headers) == customer.identity


def test_a_request_is_counted_and_gets_rate_limit_headers(name, proxy, keyward, customer):
    for spent, method in enumerate(["GET", "POST", "GET"], 1):
        reply = proxy.request(method, "/", headers=customer.bearer)
        assert customer.spent() == {"REQUEST": spent, "TOKEN": 0}
        expected = {
            "x-ratelimit-limit-requests": "50",
            "x-ratelimit-remaining-requests": str(50 - spent),
            "x-ratelimit-limit-tokens": "70",
            "x-ratelimit-remaining-tokens": "70",
        }
        actual = {header: value for header, value in reply.headers.items() if header in expected}
        assert actual == ({} if name == "traefik" else expected)
        assert not identity(reply.headers)

    unlimited = proxy.get("/", headers=Customer(keyward).bearer)
    assert unlimited.status_code == 200 and not expected.keys() & unlimited.headers.keys()


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_each_rejection_keeps_its_status(name, proxy, keyward, requests, method):
    revoked, paused = Customer(keyward), Customer(keyward)
    keyward.http.post("api_keys/revoke", json={"prefix": revoked.prefix}).raise_for_status()
    keyward.http.patch(f"groups/{paused.group}", json={"enabled": False}).raise_for_status()
    rate_limited = Customer(keyward, rate_limits=[limit("REQUEST", "MINUTE", 1)])
    assert proxy.get("/", headers=rate_limited.bearer).status_code == 200
    zero_quota = Customer(keyward, usage_limits=[limit("REQUEST", "DAY", 0)])

    for headers, status, code in [
        ({}, 401, "NOT_FOUND"),
        ({"X-Api-Key": "wrong"}, 401, "NOT_FOUND"),
        (revoked.bearer, 401, "REVOKED"),
        (paused.bearer, 403, "DISABLED"),
        (Customer(keyward, "other").bearer, 403, "MODEL_NOT_ALLOWED"),
        (rate_limited.bearer, 429, "RATE_LIMITED"),
        (zero_quota.bearer, 429, "USAGE_EXCEEDED"),
    ]:
        body = b"{}" if method == "POST" else None
        reply = proxy.request(method, "/page.html", headers=headers, content=body)
        assert_rejected(reply, status)
        # nginx never sees the body of Keyward's rejection.
        assert reply.json()["error"]["code"] == (None if name == "nginx" else code)
        assert reply.headers.get("WWW-Authenticate") == ("Bearer" if status == 401 else None)
        assert (int(reply.headers.get("Retry-After", 0)) > 0) == (status == 429)
        assert reply.headers.get("x-should-retry") == (
            "false" if headers is zero_quota.bearer else None
        )
    assert len(requests) == 1


def billed(keyward, customer):
    """The requests, tokens and cost on each of the customer's lines in `keyward usage`."""
    lines = keyward.keyward("usage", "--group", customer.group)["items"]
    return [(line["requests"], line["total_tokens"], line["cost"]) for line in lines]


@pytest.mark.parametrize(
    ("dialect", "error_type"),
    [({}, "insufficient_quota"), ({"anthropic-version": "2023-06-01"}, "billing_error")],
    ids=["openai", "anthropic"],
)
def test_calls_are_billed_until_the_credit_is_gone(
    name, proxy, keyward, customer, requests, dialect, error_type
):
    def call():
        return proxy.post("/", headers=customer.bearer | dialect, json={})

    avoid_midnight()
    customer.update(prices=[{"slug": SLUG, "per_request": "0.002"}], budgets=PREPAID)
    customer.add_credit("0.005")
    assert [call().status_code for _ in range(2)] == [200, 200]

    reply = call()
    assert_rejected(reply, 402)
    assert reply.headers["x-should-retry"] == "false"
    error = reply.json()["error"]
    assert error["type"] == error_type and "credit" in error["message"]
    assert error["code"] == (None if name == "nginx" else "USAGE_EXCEEDED")
    assert billed(keyward, customer) == [(2, 0, "0.004")]

    customer.add_credit("0.001")
    assert call().status_code == 200
    assert billed(keyward, customer) == [(3, 0, "0.006")]
    [budget] = keyward.http.get(f"groups/{customer.group}/budgets").json()["items"]
    assert (budget["spent"], budget["held"], budget["remaining"]) == ("0.006", "0", "0")
    assert customer.spent()["REQUEST"] == 3
    versions = [headers["anthropic-version"] for _, headers, _ in requests]
    assert versions == [dialect.get("anthropic-version")] * 3


def test_only_a_per_request_price_records_a_call_or_satisfies_a_budget(
    name, proxy, keyward, customer, requests
):
    avoid_midnight()
    price = {"slug": SLUG, "input_per_million": "1", "output_per_million": "2"}
    customer.update(prices=[price])
    assert proxy.get("/", headers=customer.bearer).status_code == 200
    assert billed(keyward, customer) == []

    customer.update(budgets=[{"unit": "TOTAL", "amount": "5"}])
    reply = proxy.get("/", headers=customer.bearer)
    assert_rejected(reply, 403)
    assert name == "nginx" or "no price" in reply.json()["error"]["message"]

    customer.update(prices=[price | {"per_request": "0"}])
    assert proxy.get("/", headers=customer.bearer).status_code == 200
    assert billed(keyward, customer) == [(1, 0, "0")]
    assert len(requests) == 2


def test_fails_closed_while_keyward_is_down(name, start, customer, requests):
    with start(keyward_port=free_port()) as proxy:
        reply = proxy.get("/", headers=customer.bearer)
    if name == "traefik":
        assert reply.status_code == 500
    else:
        assert_rejected(reply, 503)
    assert not requests


def test_fails_closed_while_keyward_returns_503(start, customer, requests):
    with serving(KeywardWithoutStorage) as broken, start(keyward_port=broken.server_port) as proxy:
        assert_rejected(proxy.get("/a/../b?c=d", headers=customer.bearer), 503)
    assert not requests
    assert set(broken.requests) == {"/v1/gateway/auth"}


def test_a_client_cannot_choose_the_model(proxy, keyward, requests):
    headers = Customer(keyward, "other").bearer | {"X-Keyward-Model": "other"}
    assert_rejected(proxy.get("/?model=other", headers=headers), 403)
    assert not requests


@pytest.mark.parametrize("configured", ["wrong", ""])
def test_a_client_cannot_choose_the_credential(start, keyward, customer, requests, configured):
    headers = customer.bearer | {"X-Keyward-Credential": keyward.ready["api_key"]}
    with start(credential=configured) as proxy:
        assert_rejected(proxy.get("/", headers=headers), 400)
    assert not requests


def test_no_path_bypasses_authentication(proxy, requests):
    def get(target):
        # The `target` extension stops httpx from normalising the path.
        return proxy.get("/", extensions={"target": target.encode()}).status_code

    assert get("/a/../healthz") == 401
    for step in ["../", "%2e%2e/", "..%2f", "%252e%252e/", "..;/", "..\\", "/../"]:
        for depth in range(1, 5):
            for route in ["healthz", "v1/spec", "_keyward"]:
                assert get(f"/{step * depth}{route}") in (400, 401, 404)
    assert get("/_keyward") in (401, 404)
    assert not requests


def test_a_large_body_is_forwarded_intact(proxy, customer, requests):
    sent = os.urandom(3 << 20)
    assert proxy.post("/", headers=customer.bearer, content=sent).status_code == 200
    [(_, _, body)] = requests
    assert body == sent
    assert customer.spent()["REQUEST"] == 1


def test_a_stream_is_not_buffered(proxy, service, customer):
    with proxy.stream("POST", "/stream", headers=customer.bearer, json={}) as reply:
        events = filter(None, reply.iter_lines())
        assert next(events) == "data: 1"
        service.first_event_received.release()
        assert list(events) == ["data: 2"]


def test_service_errors_are_not_reported_as_authentication_errors(proxy, customer):
    for status in [401, 500, 503]:
        reply = proxy.get(f"/status/{status}", headers=customer.bearer)
        assert (reply.status_code, reply.json()) == (status, "from the service")
    reply = proxy.get("/hang-up", headers=customer.bearer)
    assert reply.status_code in (502, 503) and "API key" not in reply.text
    assert customer.spent()["REQUEST"] == 4
