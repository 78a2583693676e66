"""A browser, Vercel's AI SDK and Anthropic's SDK, through `keyward proxy`."""

import json
import os
import queue
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import anthropic
import openai
import pytest

from conftest import running
from test_proxy import ENDLESS, MESSAGES, MODEL, messages, proxy_before

HERE = Path(__file__).parent
CHROMIUM = [
    "chromium",
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    # Chromium does not start as root with its sandbox.
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
]


class Handler(BaseHTTPRequestHandler):
    def read(self):
        return json.loads(self.rfile.read(int(self.headers["Content-Length"])))

    def answer(self, content_type, text):
        self.send_response_only(200)
        self.send_header("Content-Type", content_type)
        self.end_headers()
        self.wfile.write(text.encode())


@contextmanager
def serving(handler):
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def seen_by_page(dev, llama, allowed_origin=None):
    """What a page gets from a proxy on another port. By default the proxy allows that page."""
    seen = queue.Queue()

    class Page(Handler):
        def do_GET(self):
            if self.path != "/settings":
                return self.answer("text/html", (HERE / "browser_page.html").read_text())
            body = {"model": MODEL, "messages": MESSAGES, "max_tokens": 20, "stream": True}
            url = f"{proxy.url}/v1/chat/completions"
            settings = {"url": url, "key": proxy.key, "body": body | ENDLESS}
            self.answer("application/json", json.dumps(settings))

        def do_POST(self):
            seen.put(self.read())
            self.answer("text/plain", "")

    with (
        serving(Page) as page,
        proxy_before(llama, dev, "--cors-origin", allowed_origin or page) as proxy,
        running([*CHROMIUM, f"--user-data-dir={dev.folder / 'chromium'}", page]),
    ):
        return seen.get(timeout=120)


def test_a_page_streams_an_answer_from_another_origin_and_reads_a_refusal(dev, llama):
    seen = seen_by_page(dev, llama)
    answer, refusal = seen["answer"], seen["refusal"]
    assert answer["status"] == 200
    assert len(answer["chunks"]) > 1
    *events, done = "".join(answer["chunks"]).removeprefix("data: ").split("\n\ndata: ")
    assert any(json.loads(event)["choices"][0]["delta"].get("content") for event in events)
    assert done == "[DONE]\n\n"
    assert answer["headers"]["x-ratelimit-limit-tokens"] == "100000"

    assert refusal["status"] == 401
    assert "Send a valid API key" in json.loads("".join(refusal["chunks"]))["error"]["message"]
    assert refusal["headers"]["x-request-id"].startswith("req_")


def test_a_page_on_an_unlisted_origin_is_blocked(dev, llama):
    blocked = {"blocked": "TypeError"}
    assert seen_by_page(dev, llama, "https://app.example") == {
        "answer": blocked,
        "refusal": blocked,
    }


def vercels_errors(proxy, model):
    command = ["node", HERE / "vercel_ai.mjs", f"{proxy.url}/v1", model]
    environment = os.environ | {"CUSTOMER_KEY": proxy.key}
    return json.loads(subprocess.check_output(command, env=environment, timeout=120))


class BreaksOff(Handler):
    """Opens a stream, and closes it before any answer."""

    def do_POST(self):
        self.read()
        self.answer("text/event-stream", ": ping\n\n")


STREAMED_APIS = ["chat", "completions", "responses", "messages"]


def test_vercels_sdk_shows_keywards_message_for_a_refusal(dev):
    with serving(BreaksOff) as upstream, proxy_before(upstream, dev) as proxy:
        assert vercels_errors(proxy, "lab/other") == dict.fromkeys(
            [*STREAMED_APIS, "embeddings"], "This API key may not use this model"
        )


def test_vercels_sdk_shows_keywards_message_for_a_broken_stream(dev):
    with serving(BreaksOff) as upstream, proxy_before(upstream, dev) as proxy:
        errors = vercels_errors(proxy, MODEL)
    for api in STREAMED_APIS:
        assert errors[api] == "The model server broke off its answer", api


def test_anthropics_sdk_lists_models_and_counts_tokens(dev, llama):
    with proxy_before(f"{llama}/v1", dev) as proxy:
        client = proxy.client(anthropic)
        [model] = client.models.list()
        assert (model.type, model.display_name, model.created_at.year) == ("model", MODEL, 1970)
        assert client.models.retrieve(MODEL).to_dict() == model.to_dict()
        assert proxy.client(openai).models.retrieve(MODEL).id == MODEL
        with pytest.raises(anthropic.NotFoundError) as refused:
            client.models.retrieve("lab/other")

        count = client.messages.count_tokens(model=MODEL, messages=MESSAGES)
        logged = {call["request_id"] for call in proxy.calls(5)}
        assert {refused.value.request_id, count._request_id} <= logged
        assert proxy.counted() == 0
        usage = messages(client).usage
        assert count.input_tokens == usage.input_tokens + usage.cache_read_input_tokens
