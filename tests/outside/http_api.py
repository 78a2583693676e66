"""Runs the built function behind a fake API Gateway HTTP API on loopback.

Unlike MiniStack's, it decodes paths, injects faults, and works with any DynamoDB and any release.
"""

import base64
import json
import queue
import re
import sys
import threading
from contextlib import ExitStack, closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

from conftest import ROOT, running

sys.path.append(str(ROOT / "benches"))
from servers import DelayProxy, RuntimeApi  # noqa: E402

BOOTSTRAP = ROOT / ".aws-sam/build/Function/bootstrap"
INSTANCES = 4


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle_request(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        status, headers, reply = self.server.respond(self, body)
        self.send_response(status)
        for name, value in (headers | {"content-length": len(reply)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply)

    do_GET = do_POST = do_PATCH = do_DELETE = handle_request

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 64


@contextmanager
def serving(respond):
    """Yields the URL of a server whose `respond(request, body)` returns status, headers, body."""
    with Server(("127.0.0.1", 0), Handler) as server:
        server.respond = respond
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class Instance(RuntimeApi):
    """A function instance that returns its full response, not only the body."""

    def receive(self):
        connection, body = super().receive()
        if body:
            self.response = json.loads(body)
        return connection, body

    def respond(self, event):
        self.invoke(json.dumps(event).encode())
        return self.response


class SerialisingProxy(DelayProxy):
    """Serialises DynamoDB calls, as moto's writes are not atomic. API requests still interleave."""

    def __init__(self, endpoint):
        self.call_lock = threading.Lock()
        super().__init__(urlsplit(endpoint).port, 0)

    def track_request(self, request):
        return self.call_lock


def to_event(request, body):
    """Builds a payload 2.0 event, with every path rewrite that HTTP APIs are reported to apply."""
    path, _, query = request.path.partition("?")
    path = re.sub("/+", "/", unquote(path).partition("?")[0])
    headers = {name.lower(): value for name, value in request.headers.items()}
    is_text = re.match(r"text/|application/(json|javascript|xml)", headers.get("content-type", ""))
    event = {
        "version": "2.0",
        "routeKey": "$default",
        "rawPath": path,
        "rawQueryString": query,
        "headers": headers,
        "requestContext": {
            "stage": "$default",
            "requestId": "stand-in",
            "http": {"method": request.command, "path": path, "protocol": "HTTP/1.1"},
        },
        "isBase64Encoded": bool(body) and not is_text,
    }
    if body:
        event["body"] = (body if is_text else base64.b64encode(body)).decode(errors="replace")
    return event


@contextmanager
def http_api(environment, fault=lambda event, invoke: invoke(event)):
    """Yields the API's URL. `fault` wraps each invocation, and may alter its event or response."""
    dynamodb = SerialisingProxy(environment["AWS_ENDPOINT_URL_DYNAMODB"])
    environment = environment | {"AWS_ENDPOINT_URL_DYNAMODB": dynamodb.endpoint}
    idle = queue.Queue()

    def invoke(event):
        instance = idle.get()
        try:
            return instance.respond(event)
        finally:
            idle.put(instance)

    def respond(request, body):
        response = fault(to_event(request, body), invoke)
        return response["statusCode"], response["headers"], response["body"].encode()

    with ExitStack() as stack:
        for _ in range(INSTANCES):
            instance = stack.enter_context(closing(Instance()))
            stack.enter_context(running([BOOTSTRAP], env=environment | instance.environment))
            idle.put(instance)
        yield stack.enter_context(serving(respond))
