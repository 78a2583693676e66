"""Runs a browser, Vercel's AI SDK and Anthropic's SDK through `keyward proxy`."""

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
from test_proxy import IGNORE_EOS, MESSAGES, MODEL, messages, start_proxy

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
    def read_json(self):
        return json.loads(self.rfile.read(int(self.headers["Content-Length"])))

    def respond(self, content_type, text):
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


def browser_results(dev, llama, allowed_origin=None):
    """Returns a page's results from a cross-origin proxy, which by default allows that page."""
    results = queue.Queue()

    class Page(Handler):
        def do_GET(self):
            if self.path != "/settings":
                return self.respond("text/html", (HERE / "browser_page.html").read_text())
            body = {"model": MODEL, "messages": MESSAGES, "max_tokens": 20, "stream": True}
            url = f"{proxy.url}/v1/chat/completions"
            settings = {"url": url, "key": proxy.key, "body": body | IGNORE_EOS}
            self.respond("application/json", json.dumps(settings))

        def do_POST(self):
            results.put(self.read_json())
            self.respond("text/plain", "")

    with (
        serving(Page) as page,
        start_proxy(llama, dev, "--cors-origin", allowed_origin or page) as proxy,
        running([*CHROMIUM, f"--user-data-dir={dev.folder / 'chromium'}", page]),
    ):
        return results.get(timeout=120)


def test_a_browser_streams_a_response_and_reads_an_error_across_origins(dev, llama):
    results = browser_results(dev, llama)
    accepted, rejected = results["accepted"], results["rejected"]
    assert accepted["status"] == 200
    assert len(accepted["chunks"]) > 1
    *events, done = "".join(accepted["chunks"]).removeprefix("data: ").split("\n\ndata: ")
    assert any(json.loads(event)["choices"][0]["delta"].get("content") for event in events)
    assert done == "[DONE]\n\n"
    assert accepted["headers"]["x-ratelimit-limit-tokens"] == "100000"

    assert rejected["status"] == 401
    assert "Send a valid API key" in json.loads("".join(rejected["chunks"]))["error"]["message"]
    assert rejected["headers"]["x-request-id"].startswith("req_")


def test_a_page_on_an_unlisted_origin_is_blocked(dev, llama):
    blocked = {"blocked": "TypeError"}
    assert browser_results(dev, llama, "https://app.example") == {
        "accepted": blocked,
        "rejected": blocked,
    }


def vercel_errors(proxy, model):
    command = ["node", HERE / "vercel_ai.mjs", f"{proxy.url}/v1", model]
    environment = os.environ | {"CUSTOMER_KEY": proxy.key}
    return json.loads(subprocess.check_output(command, env=environment, timeout=120))


class EmptyStream(Handler):
    """Opens a stream, and closes it before sending any output."""

    def do_POST(self):
        self.read_json()
        self.respond("text/event-stream", ": ping\n\n")


STREAMED_APIS = ["chat", "completions", "responses", "messages"]


def test_vercel_sdk_surfaces_the_message_of_a_rejected_request(dev):
    with serving(EmptyStream) as upstream, start_proxy(upstream, dev) as proxy:
        assert vercel_errors(proxy, "lab/other") == dict.fromkeys(
            [*STREAMED_APIS, "embeddings"], "This API key may not use this model"
        )


def test_vercel_sdk_surfaces_the_message_of_a_truncated_stream(dev):
    with serving(EmptyStream) as upstream, start_proxy(upstream, dev) as proxy:
        errors = vercel_errors(proxy, MODEL)
    for api in STREAMED_APIS:
        assert errors[api] == "The model server's response was interrupted", api


def test_anthropic_sdk_lists_models_and_counts_tokens(dev, llama):
    with start_proxy(f"{llama}/v1", dev) as proxy:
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
