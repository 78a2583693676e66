"""Loopback servers on raw sockets, so that the harness adds little overhead to measurements."""

import contextlib
import io
import json
import re
import selectors
import socket
import ssl
import subprocess
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any


def read_message(stream: io.BufferedIOBase) -> tuple[bytes, bytes]:
    """Returns the head and body of one HTTP/1.1 message. Both are empty after a disconnect."""
    head, length = b"", 0
    while line := stream.readline():
        head += line
        if line == b"\r\n":
            break
        if line.lower().startswith(b"content-length:"):
            length = int(line.split(b":")[1])
    return head, stream.read(length)


def operation_of(request: bytes) -> str:
    return str(re.findall(rb"DynamoDB_20120810\.(\w+)", request)[0].decode())


def listen() -> socket.socket:
    listener = socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


class RuntimeApi:
    """Lambda's Runtime API, for one function process."""

    def __init__(self) -> None:
        self.listener = listen()
        self.environment = {
            "AWS_LAMBDA_RUNTIME_API": f"127.0.0.1:{self.listener.getsockname()[1]}",
            "AWS_LAMBDA_FUNCTION_NAME": "keyward",
            "AWS_LAMBDA_FUNCTION_MEMORY_SIZE": "512",
            "AWS_LAMBDA_FUNCTION_VERSION": "1",
        }
        self.selector = selectors.DefaultSelector()
        self.selector.register(self.listener, selectors.EVENT_READ)
        self.idle: socket.socket | None = None

    def receive(self) -> tuple[socket.socket, bytes]:
        while ready := self.selector.select(timeout=30):
            key = ready[0][0]
            if key.data is None:
                new = self.listener.accept()[0]
                self.selector.register(new, selectors.EVENT_READ, (new, new.makefile("rb")))
                continue
            connection, stream = key.data
            head, body = read_message(stream)
            if head:
                return connection, body
            self.selector.unregister(connection)
        raise TimeoutError("the function sent no request for 30 seconds")

    def wait_for_init(self) -> None:
        self.idle = self.idle or self.receive()[0]

    def invoke(self, event: bytes) -> tuple[Any, float]:
        """Returns the response body and its arrival time, once the function is idle again."""
        head = (
            "HTTP/1.1 200 OK\r\nlambda-runtime-aws-request-id: 1\r\n"
            f"lambda-runtime-deadline-ms: {int(time.time() * 1000) + 30_000}\r\n"
            f"lambda-runtime-invoked-function-arn: arn\r\ncontent-length: {len(event)}\r\n\r\n"
        )
        (self.idle or self.receive()[0]).sendall(head.encode() + event)
        connection, body = self.receive()
        responded_at = time.perf_counter()
        connection.sendall(b"HTTP/1.1 202 Accepted\r\ncontent-length: 0\r\n\r\n")
        self.idle = self.receive()[0]
        return json.loads(json.loads(body)["body"]), responded_at

    def close(self) -> None:
        self.selector.close()
        self.listener.close()


class TlsProxy:
    """Puts DynamoDB behind TLS with an RSA-2048 chain, as AWS has, and counts its calls."""

    def __init__(self, upstream_port: int, folder: Path) -> None:
        self.authority = folder / "ca.pem"
        request = "openssl req -x509 -newkey rsa:2048 -nodes -days 1"
        for arguments in (
            "-subj /CN=bench -keyout ca.key -out ca.pem -addext keyUsage=keyCertSign",
            "-subj /CN=dynamodb -keyout tls.key -out tls.pem -CA ca.pem -CAkey ca.key"
            " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
        ):
            command = f"{request} {arguments}".split()
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.load_cert_chain(folder / "tls.pem", folder / "tls.key")
        self.upstream = ("127.0.0.1", upstream_port)
        self.listener = listen()
        self.endpoint = f"https://127.0.0.1:{self.listener.getsockname()[1]}"
        self.calls = 0
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        while True:
            connection = self.listener.accept()[0]
            threading.Thread(target=self.relay, args=[connection], daemon=True).start()

    def relay(self, connection: socket.socket) -> None:
        with (
            contextlib.suppress(OSError),
            self.context.wrap_socket(connection, server_side=True) as client,
            socket.create_connection(self.upstream) as upstream,
        ):
            requests, replies = client.makefile("rb"), upstream.makefile("rb")
            while request := b"".join(read_message(requests)):
                self.calls += 1
                upstream.sendall(request)
                client.sendall(b"".join(read_message(replies)))


class DelayProxy:
    """Adds a delay to each DynamoDB call. Calls that overlap count as one round trip."""

    def __init__(self, upstream_port: int, seconds: float) -> None:
        self.upstream, self.seconds = ("127.0.0.1", upstream_port), seconds
        self.listener = listen()
        self.endpoint = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        self.lock = threading.Lock()
        self.calls: Counter[str] = Counter()
        self.round_trips = self.in_flight = 0
        threading.Thread(target=self.accept, daemon=True).start()

    def reset(self) -> None:
        with self.lock:
            self.calls.clear()
            self.round_trips = 0

    def accept(self) -> None:
        while True:
            connection = self.listener.accept()[0]
            threading.Thread(target=self.relay, args=[connection], daemon=True).start()

    def relay(self, client: socket.socket) -> None:
        with (
            contextlib.suppress(OSError),
            client,
            socket.create_connection(self.upstream) as upstream,
        ):
            for side in (client, upstream):
                side.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            requests, replies = client.makefile("rb"), upstream.makefile("rb")

            def forward(request: bytes) -> bytes:
                time.sleep(self.seconds)
                upstream.sendall(request)
                return b"".join(read_message(replies))

            while request := b"".join(read_message(requests)):
                with self.track_request(request):
                    reply = self.respond(request, forward)
                client.sendall(reply)

    def respond(self, request: bytes, forward: Callable[[bytes], bytes]) -> bytes:
        """Subclasses override this to inspect or replace the response."""
        return forward(request)

    @contextlib.contextmanager
    def track_request(self, request: bytes) -> Iterator[None]:
        with self.lock:
            self.calls[operation_of(request)] += 1
            self.round_trips += self.in_flight == 0
            self.in_flight += 1
        try:
            yield
        finally:
            with self.lock:
                self.in_flight -= 1
