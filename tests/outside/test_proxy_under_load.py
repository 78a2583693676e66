"""Load tests of `keyward proxy` with llama.cpp: no call fails, and each is recorded once."""

import json
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import httpx
import pytest

from conftest import CLI, free_port, running, wait_for_port

MODEL = "lab/model"
CALL = {
    "model": MODEL,
    "prompt": "1,",
    "max_tokens": 1,
    "stream": True,
    "stream_options": {"include_usage": True},
}

# nginx retries a POST on the other proxy only if it could not connect, so it masks no lost call.
NGINX = """
daemon off;
pid nginx.pid;
error_log stderr;
events {}
http {
    access_log off;
    client_body_temp_path tmp;
    proxy_temp_path tmp;
    fastcgi_temp_path tmp;
    scgi_temp_path tmp;
    uwsgi_temp_path tmp;
    upstream proxies {
        server 127.0.0.1:FIRST max_fails=0;
        server 127.0.0.1:SECOND max_fails=0;
        keepalive 16;
    }
    server {
        listen 127.0.0.1:FRONT;
        location / {
            proxy_pass http://proxies;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
        }
    }
}
"""


@pytest.fixture
def customer(dev):
    dev.http.patch(f"groups/{dev.group}", json={"models": [{"slug": MODEL}]}).raise_for_status()
    key = dev.http.post(f"groups/{dev.group}/api_keys").json()["api_key"]
    with httpx.Client(headers={"Authorization": f"Bearer {key}"}, timeout=120) as client:
        yield client


@contextmanager
def proxy_at(port, upstream):
    command = [CLI, "proxy", "--listen", f"127.0.0.1:{port}", "--upstream", upstream]
    with running(
        [*command, "--drain-timeout", "60"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        wait_for_port(port)
        yield process


def stop(proxy):
    proxy.terminate()
    assert proxy.wait(timeout=120) == 0


def call(customer, port):
    """Returns the status, and llama.cpp's own token count."""
    reply = customer.post(f"http://127.0.0.1:{port}/v1/completions", json=CALL)
    if reply.status_code != 200:
        return reply.status_code, 0
    *_, last, done = reply.text.strip().split("\n\n")
    assert done == "data: [DONE]"
    return 200, json.loads(last.removeprefix("data: "))["usage"]["total_tokens"]


def wait_for_reports(dev, calls):
    """Waits for as long as reports keep arriving.

    A debug server on a busy machine can lag by more than the 30 seconds that the proxy allows for
    reports at shutdown.
    """
    before = -1
    while True:
        lines = json.loads(dev.shell("keyward usage --json"))["items"]
        recorded = sum(line["requests"] for line in lines)
        if recorded >= calls or recorded == before:
            return
        before = recorded
        time.sleep(10)


def assert_served_and_recorded(dev, calls):
    assert Counter(status for status, _ in calls) == {200: len(calls)}
    [line] = json.loads(dev.shell("keyward usage --json"))["items"]
    assert (line["requests"], line["estimated_requests"]) == (len(calls), 0)
    assert line["total_tokens"] == sum(tokens for _, tokens in calls)


def test_two_thousand_streams_get_no_502(llama, dev, customer):
    port = free_port()
    with proxy_at(port, llama) as proxy, ThreadPoolExecutor(16) as pool:
        calls = list(pool.map(lambda _: call(customer, port), range(2000)))
        wait_for_reports(dev, len(calls))
        stop(proxy)
    assert_served_and_recorded(dev, calls)


def test_a_rolling_restart_behind_nginx_loses_no_call(llama, dev, customer):
    ports, front = [free_port(), free_port()], free_port()
    config = NGINX.replace("FIRST", str(ports[0])).replace("SECOND", str(ports[1]))
    (dev.folder / "nginx.conf").write_text(config.replace("FRONT", str(front)))
    calls, stopping = [], threading.Event()

    def keep_calling():
        while not stopping.is_set():
            calls.append(call(customer, front))

    def wait_for_more_calls():
        target, deadline = len(calls) + 30, time.monotonic() + 50
        while len(calls) < target:
            assert time.monotonic() < deadline, "calls have stopped"
            time.sleep(0.05)

    with ExitStack() as stack:
        proxies = [stack.enter_context(proxy_at(port, llama)) for port in ports]
        stack.enter_context(running(["nginx", "-p", dev.folder, "-c", "nginx.conf"]))
        wait_for_port(front)
        pool = stack.enter_context(ThreadPoolExecutor(8))
        stack.callback(stopping.set)
        callers = [pool.submit(keep_calling) for _ in range(8)]
        for index in [0, 1, 0, 1]:
            wait_for_more_calls()
            stop(proxies[index])
            proxies[index] = stack.enter_context(proxy_at(ports[index], llama))
        wait_for_more_calls()
        stopping.set()
        for caller in callers:
            caller.result()
        for proxy in proxies:
            stop(proxy)
    assert_served_and_recorded(dev, calls)
