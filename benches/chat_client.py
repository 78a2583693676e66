"""The chat workloads for the proxy benchmarks, and a client that validates the responses."""

import json
import socket
import time
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPResponse

from functions import MODEL
from gateways import Server
from upstream import CHUNKS, WORD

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
    """Returns a request body. `script` selects the scripted upstream's response."""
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


def send_chat(connection: HTTPConnection, key: str, body: bytes) -> HTTPResponse:
    headers = {"Authorization": f"Bearer {key}", "Content-Type": "application/json"}
    connection.request("POST", "/v1/chat/completions", body, headers)
    response = connection.getresponse()
    if response.status != 200:
        raise RuntimeError(f"port {connection.port} returned {response.status} {response.read()!r}")
    return response


def has_content(line: bytes) -> bool:
    choices = line.startswith(b"data: {") and json.loads(line[6:]).get("choices")
    return bool(choices and choices[0]["delta"].get("content"))


def next_chunk(response: HTTPResponse) -> None:
    if not any(map(has_content, response)):
        raise RuntimeError("a stream ended early")


def time_to_first_token(connection: HTTPConnection, key: str, workload: Workload) -> float:
    """Returns the time in seconds. Reads the entire response, and raises if it is incomplete."""
    sent = time.perf_counter()
    response = send_chat(connection, key, workload.body)
    if workload.chunks is None:
        if (text := json.load(response)["choices"][0]["message"]["content"]) != WORD:
            raise RuntimeError(f"port {connection.port} returned {text!r}")
        return time.perf_counter() - sent
    next_chunk(response)
    seconds = time.perf_counter() - sent
    rest = response.read().splitlines()
    if (
        chunks := 1 + sum(map(has_content, rest))
    ) != workload.chunks or b"data: [DONE]" not in rest:
        raise RuntimeError(f"port {connection.port} sent {chunks} chunks, ending in {rest[-4:]}")
    return seconds


def time_to_last_byte(connection: HTTPConnection, key: str, workload: Workload) -> float:
    """Returns the time in seconds, and raises if the response is incomplete."""
    sent = time.perf_counter()
    body = send_chat(connection, key, workload.body).read()
    seconds = time.perf_counter() - sent
    if not body.endswith(b"}" if workload.chunks is None else b"data: [DONE]\n\n"):
        raise RuntimeError(f"port {connection.port} sent a response that ends in {body[-200:]!r}")
    return seconds
