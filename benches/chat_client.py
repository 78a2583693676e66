"""The chat workloads for the proxy benchmarks, and a client that validates the responses."""

import json
import socket
import time
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPResponse

from functions import MODEL
from gateways import Server
from upstream import CHAT, CHUNKS, MESSAGES, WORD

# A coding agent's prompt is full of quotes and newlines, which JSON escapes.
SOURCE_FILE = (
    """\
def total(order: Order) -> Decimal:
    # Prices include tax, so a discount lowers the tax as well as the price of each line.
    if order.currency not in ("EUR", "USD"):
        raise ValueError(f"unknown currency {order.currency}")
    return sum(line.price * line.count for line in order.lines) - order.discount
"""
    * 12
)


def chat(script: str, stream: bool = True, prompt_bytes: int = 0) -> bytes:
    """Returns a request body for either API. `script` selects the upstream's response."""
    file = {"role": "user", "content": SOURCE_FILE}
    files = [file] * round(prompt_bytes / len(json.dumps(file)))
    messages = [{"role": "user", "content": script}, *files]
    body = {"model": MODEL, "messages": messages, "max_tokens": CHUNKS, "stream": stream}
    return json.dumps(body).encode()


@dataclass
class Workload:
    name: str
    body: bytes
    # `None` if the response is not streamed.
    chunks: int | None
    calls_per_batch: int


UNPACED_STREAM = Workload(f"{CHUNKS} chunks, unpaced", chat("unpaced"), CHUNKS, 3)
SHORT_CALL = Workload("A short call", chat("short", stream=False), None, 20)
WORKLOADS = [
    Workload(f"{CHUNKS} chunks, 1 ms apart", chat("paced"), CHUNKS, 3),
    UNPACED_STREAM,
    SHORT_CALL,
    Workload("A 400 kB prompt", chat("short", prompt_bytes=400_000), 1, 10),
]


def connect(server: Server, receive_buffer: int | None = None) -> closing[HTTPConnection]:
    connection = HTTPConnection("127.0.0.1", server.port)
    connection.sock = socket.socket()
    connection.sock.settimeout(60)
    connection.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if receive_buffer:
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
    connection.sock.connect(("127.0.0.1", server.port))
    return closing(connection)


def send_chat(connection: HTTPConnection, server: Server, body: bytes) -> HTTPResponse:
    headers = {"Authorization": f"Bearer {server.key}", "Content-Type": "application/json"}
    if server.path == MESSAGES:
        headers["Anthropic-Version"] = "2023-06-01"
    connection.request("POST", server.path, body, headers)
    response = connection.getresponse()
    if response.status != 200:
        raise RuntimeError(f"port {server.port} returned {response.status} {response.read()!r}")
    for name, value in server.expected_headers.items():
        if response.getheader(name) != value:
            raise RuntimeError(f"port {server.port} answered without `{name}: {value}`")
    return response


def has_content(line: bytes) -> bool:
    data = json.loads(line[6:]) if line.startswith(b"data: {") else {}
    if choices := data.get("choices"):
        return bool(choices[0]["delta"].get("content"))
    return bool(data.get("delta", {}).get("text"))


def is_complete(server: Server, stream: bytes) -> bool:
    return stream.endswith(b"data: [DONE]\n\n" if server.path == CHAT else b'"message_stop"}\n\n')


def next_chunk(response: HTTPResponse) -> None:
    if not any(map(has_content, response)):
        raise RuntimeError("a stream ended early")


def time_to_first_token(connection: HTTPConnection, server: Server, workload: Workload) -> float:
    """Returns the time in seconds. Reads the entire response, and raises if it is incomplete."""
    sent = time.perf_counter()
    response = send_chat(connection, server, workload.body)
    if workload.chunks is None:
        body = json.load(response)
        if server.path == CHAT:
            text = body["choices"][0]["message"]["content"]
        else:
            text = body["content"][0]["text"]
        if text != WORD:
            raise RuntimeError(f"port {server.port} returned {text!r}")
        return time.perf_counter() - sent
    next_chunk(response)
    seconds = time.perf_counter() - sent
    rest = response.read()
    chunks = 1 + sum(map(has_content, rest.splitlines()))
    if chunks != workload.chunks or not is_complete(server, rest):
        raise RuntimeError(f"port {server.port} sent {chunks} chunks, ending in {rest[-200:]!r}")
    return seconds


def time_to_last_byte(connection: HTTPConnection, server: Server, workload: Workload) -> float:
    """Returns the time in seconds, and raises if the response is incomplete."""
    sent = time.perf_counter()
    body = send_chat(connection, server, workload.body).read()
    seconds = time.perf_counter() - sent
    if not (body.endswith(b"}") if workload.chunks is None else is_complete(server, body)):
        raise RuntimeError(f"port {server.port} sent a response that ends in {body[-200:]!r}")
    return seconds
