"""Runs the unmodified OpenAI and Anthropic SDKs through `keyward proxy` to llama.cpp."""

import json
import math
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, HTTPServer

import anthropic
import openai
import pytest

from conftest import CLI, avoid_midnight, code_block, free_port, running

MODEL = "lab/model"
PROMPT = "1, 2, 3, 4,"
MESSAGES = [{"role": "user", "content": "Tell a long story."}]
# Makes every response run to its maximum length.
IGNORE_EOS = {"ignore_eos": True}

# OpenAI's SDK deprecates plain completions, which model servers still serve.
pytestmark = pytest.mark.filterwarnings("ignore:deprecated$:DeprecationWarning")


def eventually(read, expected):
    """Polls, since the proxy logs and reports a call after it has sent the response."""
    deadline = time.monotonic() + 10
    while (actual := read()) != expected and time.monotonic() < deadline:
        time.sleep(0.05)
    assert actual == expected


def client(sdk, url, key):
    if sdk is openai:
        return openai.OpenAI(base_url=f"{url}/v1", api_key=key, timeout=120)
    return anthropic.Anthropic(base_url=url, api_key=key, timeout=120)


class Proxy:
    def __init__(self, dev, url, log):
        self.dev, self.url, self.log = dev, url, log
        self.limit(100_000)
        created = dev.http.post(f"groups/{dev.group}/api_keys").json()
        self.key, self.prefix = created["api_key"], created["prefix"]

    def client(self, sdk):
        return client(sdk, self.url, self.key)

    def limit(self, tokens_per_day):
        limits = [{"type": "TOKEN", "unit": "DAY", "threshold": tokens_per_day}]
        models = [{"slug": MODEL, "usage_limits": limits}]
        self.dev.http.patch(f"groups/{self.dev.group}", json={"models": models}).raise_for_status()

    def counted(self):
        [limit] = self.dev.http.get(f"groups/{self.dev.group}/usage").json()["usage"][MODEL]
        return limit["current_usage"] or 0

    def budget(self):
        [budget] = self.dev.http.get(f"groups/{self.dev.group}/budgets").json()["items"]
        return {name: Decimal(budget[name]) for name in ("spent", "held", "remaining")}

    def calls(self, expected):
        """Waits for the expected number of `call` log lines, and returns them."""

        def read():
            lines = map(json.loads, self.log.read_text().split("\n")[:-1])
            return [line for line in lines if line["event"] == "call"]

        eventually(lambda: len(read()), expected)
        return read()


@contextmanager
def start_proxy(upstream, dev, *flags):
    command = [CLI, "proxy", "--json", "--listen", "127.0.0.1:0", "--upstream", upstream, *flags]
    log = dev.folder / "proxy.log"
    with (
        log.open("w") as stderr,
        running(command, stdout=subprocess.PIPE, stderr=stderr) as process,
    ):
        ready = process.stdout.readline()
        assert ready, log.read_text()
        yield Proxy(dev, json.loads(ready)["url"], log)


@pytest.fixture
def proxy(llama, dev):
    with start_proxy(llama, dev) as started:
        yield started


def chat(client, model=MODEL, max_tokens=4, extra_body=IGNORE_EOS, **options):
    return client.chat.completions.create(
        model=model, messages=MESSAGES, max_tokens=max_tokens, extra_body=extra_body, **options
    )


def completions(client, prompt=PROMPT, **options):
    return client.completions.create(
        model=MODEL, prompt=prompt, max_tokens=4, extra_body=IGNORE_EOS, **options
    )


def responses(client, extra_body=IGNORE_EOS, **options):
    return client.responses.create(
        model=MODEL, input=MESSAGES, max_output_tokens=4, extra_body=extra_body, **options
    )


def messages(client, model=MODEL, **options):
    return client.messages.create(model=model, messages=MESSAGES, max_tokens=4, **options)


# Each of these makes a call, and returns the upstream's input, cached and output token counts.


def count_chat(client, stream, create=chat):
    if stream:
        *_, reply = create(client, stream=True, stream_options={"include_usage": True})
    else:
        reply = create(client)
    usage = reply.usage
    return usage.prompt_tokens, usage.prompt_tokens_details.cached_tokens, usage.completion_tokens


def count_completions(client, stream):
    return count_chat(client, stream, completions)


def count_responses(client, stream):
    reply = list(responses(client, stream=True))[-1].response if stream else responses(client)
    usage = reply.usage
    return usage.input_tokens, usage.input_tokens_details.cached_tokens, usage.output_tokens


def count_messages(client, stream):
    if stream:
        with client.messages.stream(model=MODEL, messages=MESSAGES, max_tokens=4) as events:
            usage = events.get_final_message().usage
    else:
        usage = messages(client).usage
    cached = usage.cache_read_input_tokens
    return usage.input_tokens + cached, cached, usage.output_tokens


def logged(call):
    assert (call["status"], call["model"], call["estimated"]) == (200, MODEL, False)
    return call["input_tokens"], call["cached_tokens"], call["output_tokens"]


@pytest.mark.parametrize("stream", [False, True], ids=["unstreamed", "streamed"])
@pytest.mark.parametrize(
    ("sdk", "count"),
    [
        (openai, count_chat),
        (openai, count_completions),
        (openai, count_responses),
        (anthropic, count_messages),
    ],
)
def test_metered_tokens_match_the_upstream_usage(proxy, sdk, count, stream):
    counts = [count(proxy.client(sdk), stream) for _ in range(2)]
    assert all(counts[1]), "the second call should have input, cached and output tokens"
    eventually(proxy.counted, sum(prompt + output for prompt, _, output in counts))

    calls = proxy.calls(2)
    assert sorted(map(logged, calls)) == sorted(counts)
    assert {call["prefix"] for call in calls} == {proxy.prefix}
    assert calls[0]["request_id"] != calls[1]["request_id"]
    assert not any(
        text in proxy.log.read_text() for text in [proxy.key, PROMPT, MESSAGES[0]["content"]]
    )


def test_embeddings_are_counted(proxy):
    reply = proxy.client(openai).embeddings.create(model=MODEL, input=[PROMPT, "Two texts"])
    assert [len(item.embedding) for item in reply.data] == [576, 576]
    eventually(proxy.counted, reply.usage.total_tokens)
    assert logged(*proxy.calls(1)) == (reply.usage.prompt_tokens, 0, 0)


@pytest.mark.parametrize("create", [chat, completions])
def test_a_stream_without_include_usage_is_metered_and_has_no_usage_chunk(proxy, llama, create):
    choices = [chunk.choices[0] for chunk in create(proxy.client(openai), stream=True)]
    assert choices[-1].finish_reason == "length"
    direct = create(client(openai, llama, "unused"))
    eventually(proxy.counted, direct.usage.total_tokens)
    assert not proxy.calls(1)[0]["estimated"]


# More prompts than the server has slots, each of a different length.
BATCH = [
    f"Chapter {number}. " + "It was a dark and stormy night. " * number for number in range(1, 7)
]
MULTIPLE_CHOICES = {
    "batch": (completions, {"prompt": BATCH}, [{"prompt": prompt} for prompt in BATCH]),
    "completions n": (completions, {"n": 3}, [{}] * 3),
    "chat n": (chat, {"n": 3}, [{}] * 3),
    "chat n_cmpl": (chat, {"extra_body": IGNORE_EOS | {"n_cmpl": 3}}, [{}] * 3),
    "responses n": (responses, {"extra_body": IGNORE_EOS | {"n": 3}}, [{}] * 3),
}


@pytest.mark.parametrize("case", MULTIPLE_CHOICES)
def test_a_stream_of_multiple_choices_costs_the_same_as_separate_calls(proxy, llama, case):
    create, combined, separate = MULTIPLE_CHOICES[case]
    usages = [create(client(openai, llama, "unused"), **options).usage for options in separate]
    total = sum(usage.total_tokens for usage in usages)

    list(create(proxy.client(openai), stream=True, **combined))
    input_tokens, _, output_tokens = logged(*proxy.calls(1))
    assert (input_tokens + output_tokens, output_tokens) == (total, 4 * len(separate))
    eventually(proxy.counted, total)


@pytest.mark.parametrize("case", ["batch", "chat n"])
def test_unstreamed_multiple_choices_get_an_estimate_that_covers_them_all(proxy, case):
    create, combined, separate = MULTIPLE_CHOICES[case]
    reply = create(proxy.client(openai), **combined)
    texts = [choice.message.content if create is chat else choice.text for choice in reply.choices]
    assert len(texts) == len(separate)
    assert reply.usage.completion_tokens == 4, "llama.cpp should count only the first choice"

    def estimate(texts):
        return math.ceil(len("".join(texts).encode()) / 4)

    [call] = proxy.calls(1)
    assert call["estimated"]
    assert call["input_tokens"] == max(
        reply.usage.prompt_tokens, estimate(combined.get("prompt", []))
    )
    assert call["output_tokens"] == max(estimate(texts), len(texts)) > 4
    eventually(proxy.counted, call["input_tokens"] + call["output_tokens"])


def test_output_beyond_max_tokens_is_settled_to_its_actual_count(proxy):
    usage = chat(
        proxy.client(openai), max_tokens=1, extra_body=IGNORE_EOS | {"n_predict": 12}
    ).usage
    assert usage.completion_tokens == 12
    eventually(proxy.counted, usage.total_tokens)


@pytest.mark.parametrize("stream", [False, True], ids=["unstreamed", "streamed"])
@pytest.mark.parametrize(("sdk", "create"), [(openai, chat), (anthropic, messages)])
def test_a_rejection_raises_the_matching_exception_without_retries(
    proxy, sdk, create, stream, monkeypatch
):
    def error_code(exception, key, model):
        with monkeypatch.context() as patch, pytest.raises(exception) as raised:
            patch.setattr(time, "sleep", lambda wait: pytest.fail(f"the SDK slept for {wait} s"))
            create(client(sdk, proxy.url, key), model, stream=stream)
        return raised.value.response.json()["error"]["code"]

    assert error_code(sdk.AuthenticationError, "sk-" + "0" * 48, MODEL) == "NOT_FOUND"
    assert error_code(sdk.PermissionDeniedError, proxy.key, "lab/other") == "MODEL_NOT_ALLOWED"

    # The daily limit is exhausted, although the call alone would fit within it.
    proxy.limit(100)
    spent = {"key": proxy.key, "model": MODEL, "tokens": 100}
    assert proxy.dev.http.post("verify", json=spent).json()["valid"]
    assert error_code(sdk.RateLimitError, proxy.key, MODEL) == "USAGE_EXCEEDED"
    assert [call["status"] for call in proxy.calls(3)] == [401, 403, 429]
    assert proxy.counted() == 100


@pytest.mark.parametrize("stream", [False, True], ids=["unstreamed", "streamed"])
@pytest.mark.parametrize(
    ("sdk", "count", "error_type"),
    [(openai, count_chat, "insufficient_quota"), (anthropic, count_messages, "billing_error")],
)
def test_a_prepaid_customer_is_served_until_the_credit_is_gone_and_after_a_top_up(
    dev, proxy, sdk, count, error_type, stream
):
    avoid_midnight()
    group = f"--group={dev.group}"
    prices = ["--input=100", "--cached-input=12.5", "--output=400", "--per-request=0.0001"]
    dev.keyward("price", "set", MODEL, group, *prices)
    dev.keyward("group", "update", dev.group, "--budget=total=0")
    dev.keyward("credit", "add", "0.01", group, "--id=trial")

    sent, costs = [], []
    http_client = sdk.DefaultHttpxClient(event_hooks={"request": [sent.append]})
    customer = proxy.client(sdk).with_options(http_client=http_client)
    assert customer.max_retries > 0

    def call():
        prompt, cached, output = count(customer, stream)
        millionths = (prompt - cached) * 100 + cached * Decimal("12.5") + output * 400
        costs.append(millionths / 1_000_000 + Decimal("0.0001"))
        # Until the call is settled, its hold could get the next one a 429.
        eventually(lambda: proxy.budget()["spent"], sum(costs))

    with pytest.raises(sdk.APIStatusError, match="Insufficient credit") as raised:
        for _ in range(10):
            call()
    response, served = raised.value.response, len(costs)
    assert (response.status_code, response.json()["error"]["type"]) == (402, error_type)
    assert response.headers["x-should-retry"] == "false"
    assert served >= 2 and len(sent) == served + 1
    # Less than a call's cost is left, or overdrawn.
    assert abs(proxy.budget()["remaining"]) < costs[-1]

    dev.keyward("credit", "add", "1", group, "--id=payment")
    call()
    assert len(sent) == served + 2
    statuses = sorted(line["status"] for line in proxy.calls(len(sent)))
    assert statuses == [200] * len(costs) + [402]

    [line] = dev.keyward("usage")["items"]
    cost = Decimal(line["cost"])
    assert (line["requests"], line["unpriced_requests"], cost) == (len(costs), 0, sum(costs))
    assert proxy.budget() == {"spent": cost, "held": 0, "remaining": Decimal("1.01") - cost}


FIRST_EVENTS = {
    "/v1/chat/completions": 'data: {"choices":[{"index":0,"delta":{"content":"Once"}}]}',
    "/v1/completions": 'data: {"choices":[{"index":0,"text":"Once"}]}',
    "/v1/responses": "event: response.output_text.delta\n"
    'data: {"type":"response.output_text.delta","delta":"Once"}',
    "/v1/messages": "event: content_block_delta\n"
    'data: {"type":"content_block_delta","index":0,"delta":{"type":"text_delta","text":"Once"}}',
}


class TruncatedStream(BaseHTTPRequestHandler):
    """Sends one event and closes the connection, which HTTP treats as a complete response."""

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response_only(200)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        self.wfile.write(f"{FIRST_EVENTS[self.path]}\n\n".encode())


@pytest.fixture(scope="module")
def truncating_upstream():
    with HTTPServer(("127.0.0.1", 0), TruncatedStream) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize(
    ("sdk", "create"),
    [(openai, chat), (openai, completions), (openai, responses), (anthropic, messages)],
)
def test_a_truncated_stream_raises_and_is_still_charged(dev, truncating_upstream, sdk, create):
    with start_proxy(truncating_upstream, dev) as proxy:
        events = create(proxy.client(sdk), stream=True)
        assert "Once" in next(events).to_json()
        with pytest.raises(sdk.APIError, match="was interrupted"):
            next(events)
        [call] = proxy.calls(1)
        assert call["estimated"] and call["input_tokens"] and call["output_tokens"]
        eventually(proxy.counted, call["input_tokens"] + call["output_tokens"])


@pytest.mark.parametrize("sdk", [openai, anthropic])
def test_models_lists_the_keys_slugs(proxy, sdk):
    assert [model.id for model in proxy.client(sdk).models.list()] == [MODEL]


def test_concurrent_streams_cannot_reserve_the_same_tokens(proxy):
    proxy.limit(300)
    customer, start = proxy.client(openai), threading.Barrier(20)

    def tokens_served(_):
        start.wait()
        try:
            *_, last = chat(
                customer, max_tokens=60, stream=True, stream_options={"include_usage": True}
            )
        except openai.RateLimitError:
            return None
        assert last.usage.completion_tokens == 60
        return last.usage.total_tokens

    with ThreadPoolExecutor(20) as pool:
        served = [tokens for tokens in pool.map(tokens_served, range(20)) if tokens]
    assert 1 <= len(served) <= 5
    eventually(proxy.counted, sum(served))


def test_the_proxy_guides_quick_start(dev, llama, monkeypatch):
    for name in ["KEYWARD_URL", "KEYWARD_API_KEY", "KEYWARD_PRIVATE_KEY"]:
        monkeypatch.delenv(name)
    address = f"127.0.0.1:{free_port()}"
    script = code_block("docs/guides/proxy.md", "keyward proxy --upstream")
    script = script.replace("127.0.0.1:8788", address)
    script = script.replace("http://127.0.0.1:8000", f"{llama} --listen {address}")
    # The block leaves the proxy running.
    output = dev.shell("trap 'kill $!; wait' EXIT\n" + script)

    reply, _ = json.JSONDecoder().raw_decode(output, output.index('{"choices"'))
    limits = dev.http.get(f"groups/{dev.group}/usage").json()["usage"][MODEL]
    [counted] = [limit["current_usage"] for limit in limits if limit["type"] == "TOKEN"]
    assert counted == reply["usage"]["total_tokens"]
