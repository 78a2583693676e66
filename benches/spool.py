"""Benchmarks the proxy's report backlog when reports are slow, and what `--spool` costs."""

import json
import re
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import replace
from http.client import HTTPConnection
from pathlib import Path
from statistics import mean, median, quantiles

from chat_client import SHORT_CALL, UNPACED_STREAM, connect, time_to_last_byte
from gateways import Server, keyward_proxy, port_of, scripted_upstream, spool_flags
from processes import DevServer, cpu_seconds, dev_server
from proxies import measure
from report import table
from servers import DelayProxy

CALLS_PER_SECOND, REPORT_SECONDS, LOAD_SECONDS, CLIENTS = 250, 0.12, 18, 25
# Over all rounds, about 1,000 calls, so that 10 are above the p99.
CALLS_PER_BATCH = 90
DIRECT = "direct"


class SlowReports(DelayProxy):
    """Sits in front of Keyward, and makes each usage report take at least `REPORT_SECONDS`."""

    def __init__(self, dev: DevServer) -> None:
        self.durations: list[float] = []
        super().__init__(port_of(dev.environment["KEYWARD_URL"]), 0)

    @contextmanager
    def track_request(self, request: bytes) -> Iterator[None]:
        """These are not DynamoDB calls, so there are no round trips to count."""
        yield

    def respond(self, request: bytes, forward: Callable[[bytes], bytes]) -> bytes:
        started = time.perf_counter()
        reply = forward(request)
        if request.startswith(b"POST /v1/gateway/usage "):
            sleep_until(started + REPORT_SECONDS)
            self.durations.append(time.perf_counter() - started)
        return reply


def sleep_until(moment: float) -> None:
    time.sleep(max(0, moment - time.perf_counter()))


def reports_waiting(proxy: Server) -> int:
    with closing(HTTPConnection("127.0.0.1", proxy.metrics_port)) as connection:
        connection.request("GET", "/metrics")
        metrics = connection.getresponse().read()
    return int(re.findall(rb"^keyward_proxy_reports_waiting (\d+)", metrics, re.M)[0])


def billed_calls(cli: Path, dev: DevServer) -> int:
    # Hides the warning that these calls have no price.
    command, quiet = [str(cli), "usage", "--json"], subprocess.DEVNULL
    usage = json.loads(subprocess.check_output(command, env=dev.environment, stderr=quiet))
    return sum(item["requests"] for item in usage["items"])


def backlog_under_load(proxy: Server) -> tuple[float, list[int]]:
    """Calls on a fixed schedule. Returns the calls a second achieved, and the backlog's samples."""
    calls, started = CALLS_PER_SECOND * LOAD_SECONDS, time.perf_counter()

    def client(first: int) -> float:
        with connect(proxy) as connection:
            for call in range(first, calls, CLIENTS):
                sleep_until(started + call / CALLS_PER_SECOND)
                time_to_last_byte(connection, proxy, SHORT_CALL)
        return time.perf_counter()

    samples = []
    with ThreadPoolExecutor(CLIENTS) as pool:
        clients = [pool.submit(client, first) for first in range(CLIENTS)]
        while not all(each.done() for each in clients):
            samples.append(reports_waiting(proxy))
            time.sleep(0.1)
    return calls / (max(each.result() for each in clients) - started), samples


def backlog(cli: Path, dev: DevServer, upstream: Server, modes: dict[str, list[str]]) -> None:
    rows = {}
    for name, flags in modes.items():
        keyward, before = SlowReports(dev), billed_calls(cli, dev)
        dev_cpu_before = cpu_seconds(dev.pid)
        with keyward_proxy(cli, flags, dev, upstream, keyward.endpoint) as proxy:
            rate, samples = backlog_under_load(proxy)
            deadline = time.monotonic() + 60
            while reports_waiting(proxy) and time.monotonic() < deadline:
                time.sleep(0.1)
        dev_cpu = cpu_seconds(dev.pid) - dev_cpu_before
        billed = billed_calls(cli, dev) - before
        if billed != CALLS_PER_SECOND * LOAD_SECONDS:
            raise RuntimeError(f"{billed} of {CALLS_PER_SECOND * LOAD_SECONDS} calls were billed")
        third = len(samples) // 3
        waiting = [median(samples[:third]), median(samples[-third:]), max(samples)]
        rows[name] = [rate, mean(keyward.durations) * 1e3, *waiting, billed, dev_cpu / billed * 1e3]
    waiting_headings = ["Waiting, first third", "Waiting, last third", "Waiting, peak"]
    totals = ["Calls, all billed", "`keyward dev` CPU per call (ms)"]
    table(["Calls a second", "Mean report (ms)", *waiting_headings, *totals], rows)


def cost(upstream: Server, starts: dict[str, AbstractContextManager[Server]]) -> None:
    rows = {}
    with ExitStack() as stack:
        proxies = {name: stack.enter_context(start) for name, start in starts.items()}
        for workload in [SHORT_CALL, UNPACED_STREAM]:
            batch = replace(workload, calls_per_batch=CALLS_PER_BATCH)
            samples = measure({DIRECT: upstream} | proxies, batch, time_to_last_byte)
            direct = quantiles(samples[DIRECT].latencies, n=100)
            for name in proxies:
                proxied = quantiles(samples[name].latencies, n=100)
                added = [proxied[percent - 1] - direct[percent - 1] for percent in (50, 99)]
                rows[f"{workload.name}, {name}"] = [median(samples[name].cpu), *added]
    table(["CPU per call (ms)", "Added latency, p50 (ms)", "Added latency, p99 (ms)"], rows)


def compare(folder: Path, builds: list[Path]) -> None:
    for number, cli in enumerate(builds):
        with (
            dev_server(folder / str(number), cli) as dev,
            scripted_upstream() as upstream,
            spool_flags() as spool,
        ):
            metrics = ["--metrics", "127.0.0.1:0"]
            modes = {"no spool": metrics, "`--spool`": metrics + spool}
            backlog(cli, dev, upstream, modes)
            cost(upstream, {name: keyward_proxy(cli, modes[name], dev, upstream) for name in modes})
