"""A scripted model server, run as a separate process. Prints its port, and serves until killed.

The first message selects the response. `hold` and `flood` never end. `paced` and `unpaced` stream a
complete response, one write per chunk, with and without a delay between chunks. `short` returns one
word in one write, streamed if the request says so.
It serves Chat Completions and, except for `hold` and `flood`, Anthropic's Messages.
`GET /state` returns how many streams are open, and how many bytes the floods have sent.
"""

import asyncio
import contextlib
import json
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

CHAT, MESSAGES = "/v1/chat/completions", "/v1/messages"
CHUNKS, GAP, WORD = 200, 0.001, "word "
FLOOD_CHUNKS, FLOOD_WORDS = 2000, 800
COMMON = {"id": "chatcmpl-1", "created": 1, "model": "model"}
HEAD = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"


def frame(data: str, name: str = "") -> bytes:
    event = ((f"event: {name}\n" if name else "") + f"data: {data}\n\n").encode()
    return b"%x\r\n%b\r\n" % (len(event), event)


def chunk(**fields: Any) -> bytes:
    data = COMMON | {"object": "chat.completion.chunk"} | fields
    return frame(json.dumps(data, separators=(",", ":")))


def choice(finish_reason: str | None = None, **delta: str) -> bytes:
    return chunk(choices=[{"index": 0, "delta": delta, "finish_reason": finish_reason}])


def event(name: str, **fields: Any) -> bytes:
    return frame(json.dumps({"type": name} | fields, separators=(",", ":")), name)


def text_delta(text: str) -> bytes:
    return event("content_block_delta", index=0, delta={"type": "text_delta", "text": text})


# A gateway may abort a stream that repeats itself.
LATER_WORDS = [f"w{number} " for number in range(1, CHUNKS)]
NEXT = choice(content=WORD)
LARGE, STOP = choice(content=WORD * FLOOD_WORDS), choice("stop")
LAST_FRAME = b"0\r\n\r\n"
END = frame("[DONE]") + LAST_FRAME

state = {"open": 0, "flooded": 0}


def json_reply(**fields: Any) -> bytes:
    body = json.dumps(fields).encode()
    head = b"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: %d\r\n\r\n"
    return head % len(body) + body


def usage(words: int) -> dict[str, int]:
    return {"prompt_tokens": 9, "completion_tokens": words, "total_tokens": 9 + words}


def final_chunks(request: Any, words: int) -> list[bytes]:
    if request.get("stream_options", {}).get("include_usage"):
        return [STOP, chunk(choices=[], usage=usage(words)), END]
    return [STOP, END]


def completion() -> bytes:
    message = {"role": "assistant", "content": WORD}
    choices = [{"index": 0, "message": message, "finish_reason": "stop"}]
    return json_reply(**COMMON, object="chat.completion", choices=choices, usage=usage(1))


def message(content: list[dict[str, str]], stop_reason: str | None) -> dict[str, Any]:
    return {
        "id": "msg_1",
        "type": "message",
        "role": "assistant",
        "model": "model",
        "content": content,
        "stop_reason": stop_reason,
        "stop_sequence": None,
        "usage": {"input_tokens": 9, "output_tokens": 1},
    }


def final_events(_request: Any, words: int) -> list[bytes]:
    stop = {"stop_reason": "end_turn", "stop_sequence": None}
    return [
        event("content_block_stop", index=0),
        event("message_delta", delta=stop, usage={"output_tokens": words}),
        event("message_stop") + LAST_FRAME,
    ]


@dataclass
class Replies:
    """One API's unstreamed response, and the parts of its streams."""

    unstreamed: bytes
    # Up to and including the first word.
    first: bytes
    rest: list[bytes]
    final: Callable[[Any, int], list[bytes]]


REPLIES = {
    CHAT: Replies(
        completion(),
        choice(role="assistant", content=WORD),
        [choice(content=word) for word in LATER_WORDS],
        final_chunks,
    ),
    MESSAGES: Replies(
        json_reply(**message([{"type": "text", "text": WORD}], "end_turn")),
        event("message_start", message=message([], None))
        + event("content_block_start", index=0, content_block={"type": "text", "text": ""})
        + text_delta(WORD),
        [text_delta(word) for word in LATER_WORDS],
        final_events,
    ),
}


async def respond(request: Any, replies: Replies, writer: asyncio.StreamWriter) -> None:
    script = request["messages"][0]["content"]
    if script == "short":
        if request.get("stream"):
            writer.write(b"".join([HEAD, replies.first, *replies.final(request, 1)]))
        else:
            writer.write(replies.unstreamed)
        return
    writer.write(HEAD + replies.first)
    match script:
        case "hold":
            pass
        case "flood":
            # Otherwise the kernel would buffer megabytes that never reach the proxy.
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 65536)
            for _ in range(FLOOD_CHUNKS):
                writer.write(LARGE)
                await writer.drain()
                state["flooded"] += len(LARGE)
                await asyncio.sleep(0)
        case pace:
            for part in replies.rest:
                if pace == "paced":
                    # asyncio's sleep is too coarse. These streams run one at a time, so block.
                    time.sleep(GAP)
                writer.write(part)
            for part in replies.final(request, CHUNKS):
                writer.write(part)
            return
    while True:
        await asyncio.sleep(1)
        writer.write(NEXT)
        await writer.drain()


async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError, asyncio.IncompleteReadError), contextlib.closing(writer):
        while True:
            head = (await reader.readuntil(b"\r\n\r\n")).lower()
            # vllm-router sends calls only to a server that passes its health check.
            if head.startswith((b"get /state ", b"get /health ")):
                writer.write(json_reply(**state))
                continue
            method, path = head.decode().split()[:2]
            if method != "post" or path not in REPLIES:
                return
            length = int(head.split(b"content-length:")[1].split()[0])
            request = json.loads(await reader.readexactly(length))
            state["open"] += 1
            try:
                await respond(request, REPLIES[path], writer)
            finally:
                state["open"] -= 1


async def main() -> None:
    server = await asyncio.start_server(serve, "127.0.0.1", 0, backlog=1024)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
