"""A scripted model server, run as a separate process. Prints its port, and serves until killed.

The first message selects the response. `hold` and `flood` never end. `paced` and `unpaced` stream a
complete response, one write per chunk, with and without a delay between chunks. `short` returns one
word in one write, streamed if the request says so.
`GET /state` returns how many streams are open, and how many bytes the floods have sent.
"""

import asyncio
import contextlib
import json
import socket
import time
from typing import Any

CHUNKS, GAP, WORD = 200, 0.001, "word "
FLOOD_CHUNKS, FLOOD_WORDS = 2000, 800
COMMON = {"id": "chatcmpl-1", "created": 1, "model": "model"}
HEAD = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"


def frame(data: str) -> bytes:
    event = f"data: {data}\n\n".encode()
    return b"%x\r\n%b\r\n" % (len(event), event)


def chunk(**fields: Any) -> bytes:
    data = COMMON | {"object": "chat.completion.chunk"} | fields
    return frame(json.dumps(data, separators=(",", ":")))


def choice(finish_reason: str | None = None, **delta: str) -> bytes:
    return chunk(choices=[{"index": 0, "delta": delta, "finish_reason": finish_reason}])


FIRST, NEXT = choice(role="assistant", content=WORD), choice(content=WORD)
# LiteLLM aborts a stream that repeats itself.
REST = [choice(content=f"w{number} ") for number in range(1, CHUNKS)]
LARGE, STOP = choice(content=WORD * FLOOD_WORDS), choice("stop")
END = frame("[DONE]") + b"0\r\n\r\n"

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


def short_response(request: Any) -> bytes:
    if request.get("stream"):
        return b"".join([HEAD, FIRST, *final_chunks(request, 1)])
    message = {"role": "assistant", "content": WORD}
    choices = [{"index": 0, "message": message, "finish_reason": "stop"}]
    return json_reply(**COMMON, object="chat.completion", choices=choices, usage=usage(1))


async def respond(request: Any, writer: asyncio.StreamWriter) -> None:
    script = request["messages"][0]["content"]
    if script == "short":
        writer.write(short_response(request))
        return
    writer.write(HEAD + FIRST)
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
            for part in REST:
                if pace == "paced":
                    # asyncio's sleep is too coarse. These streams run one at a time, so block.
                    time.sleep(GAP)
                writer.write(part)
            for part in final_chunks(request, CHUNKS):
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
            if not head.startswith(b"post /v1/chat/completions "):
                return
            length = int(head.split(b"content-length:")[1].split()[0])
            request = json.loads(await reader.readexactly(length))
            state["open"] += 1
            try:
                await respond(request, writer)
            finally:
                state["open"] -= 1


async def main() -> None:
    server = await asyncio.start_server(serve, "127.0.0.1", 0, backlog=1024)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
