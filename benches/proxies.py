"""Benchmarks `keyward proxy` against nginx, vllm-router and LiteLLM, and with many open streams."""

import json
import resource
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from http.client import HTTPConnection, HTTPResponse
from pathlib import Path
from statistics import median

from chat_client import (
    WORKLOADS,
    Workload,
    chat,
    connect,
    next_chunk,
    send_chat,
    time_to_first_token,
)
from gateways import (
    Server,
    keyward_proxy,
    litellm_gateway,
    nginx_relay,
    scripted_upstream,
    spool_flags,
    vllm_router,
)
from processes import cpu_seconds, dev_server, peak_megabytes
from report import table
from upstream import FLOOD_CHUNKS, LARGE, MESSAGES

KEYWARD, NGINX, VLLM_ROUTER = "Keyward", "nginx", "vllm-router"
ON_MESSAGES, WITH_BUDGET = "Keyward, Messages", "Keyward, spool and budget"
LITELLM = "LiteLLM, Rust"
RATIOS = [(KEYWARD, NGINX), (KEYWARD, VLLM_ROUTER), (ON_MESSAGES, LITELLM), (WITH_BUDGET, LITELLM)]
ROUNDS = 11
# Pauses let a proxy's work after a response count towards that call, without delaying the next.
PAUSE, PAUSE_AFTER_BATCH = 0.01, 0.03
STREAMS, SLOW_READERS, STALL_SECONDS = 1000, 200, 3

# Makes one call, and returns its latency in seconds.
Timer = Callable[[HTTPConnection, Server, Workload], float]


def process_tree(pid: int) -> list[int]:
    """Returns the ids of the process and its descendants."""
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = []
    for path in lists:
        try:
            children += path.read_text().split()
        except (FileNotFoundError, ProcessLookupError):
            continue  # The thread has ended.
    return [pid, *(each for child in children for each in process_tree(int(child)))]


def tree_cpu_seconds(pid: int) -> float:
    return sum(map(cpu_seconds, process_tree(pid)))


def tree_peak_megabytes(pid: int) -> float:
    return sum(map(peak_megabytes, process_tree(pid)))


@dataclass
class Samples:
    """One server on one workload, in ms: CPU per call for each batch, and each call's latency."""

    cpu: list[float] = field(default_factory=list)
    latencies: list[float] = field(default_factory=list)

    def run_batch(self, server: Server, workload: Workload, timer: Timer) -> None:
        before = tree_cpu_seconds(server.pid)
        with connect(server) as connection:
            for _ in range(workload.calls_per_batch):
                self.latencies.append(timer(connection, server, workload) * 1e3)
                time.sleep(PAUSE)
        time.sleep(PAUSE_AFTER_BATCH + server.deferral_seconds)
        self.cpu.append((tree_cpu_seconds(server.pid) - before) / workload.calls_per_batch * 1e3)


def measure(servers: dict[str, Server], workload: Workload, timer: Timer) -> dict[str, Samples]:
    """Interleaves short batches, so that noise on the machine affects every server equally."""
    for server in servers.values():
        Samples().run_batch(server, workload, timer)  # To warm up.
    samples: dict[str, Samples] = defaultdict(Samples)
    for _ in range(ROUNDS):
        for name, server in servers.items():
            samples[name].run_batch(server, workload, timer)
    return samples


def side_by_side(upstream: Server, proxies: dict[str, Server]) -> None:
    # Direct calls, named by their API's path.
    direct = {server.path: replace(upstream, path=server.path) for server in proxies.values()}
    cpu, added = {}, {}
    ratios: dict[str, dict[str, list[float]]] = defaultdict(dict)
    for workload in WORKLOADS:
        samples = measure(direct | proxies, workload, time_to_first_token)
        cpu[workload.name] = [median(samples[name].cpu) for name in proxies]
        for ours, theirs in RATIOS:
            if theirs in proxies:
                rounds = zip(samples[ours].cpu, samples[theirs].cpu, strict=True)
                times = [our_cpu / their_cpu for our_cpu, their_cpu in rounds]
                ratios[f"{ours} ÷ {theirs}"][workload.name] = [
                    median(times),
                    min(times),
                    max(times),
                ]
        added[workload.name] = [
            median(samples[name].latencies) - median(samples[server.path].latencies)
            for name, server in proxies.items()
        ]
    memory = [tree_peak_megabytes(server.pid) for server in proxies.values()]
    table(list(proxies), cpu, "CPU per call (ms)")
    for name, rows in ratios.items():
        table(["Median round", "Lowest", "Highest"], rows, f"CPU, {name}")
    table(list(proxies), added, "Added to the first word, p50 (ms)")
    table(list(proxies), {"Peak memory (MB)": memory})


def upstream_state(upstream: Server) -> dict[str, int]:
    with connect(upstream) as connection:
        connection.request("GET", "/state")
        return dict(json.load(connection.getresponse()))


def many_open_streams(upstream: Server, keyward: Server) -> None:
    with ExitStack() as stack:

        def stream(script: str, receive_buffer: int | None = None) -> HTTPResponse:
            connection = stack.enter_context(connect(keyward, receive_buffer))
            return send_chat(connection, keyward, chat(script))

        readers = [stream("hold") for _ in range(STREAMS - SLOW_READERS)]
        for _ in range(SLOW_READERS):
            stream("flood", receive_buffer=1024)
        # Read memory once backpressure has stalled the floods, when every buffer is full.
        flooded: list[int] = []
        while len(flooded) <= STALL_SECONDS or flooded[-1] != flooded[-1 - STALL_SECONDS]:
            time.sleep(1)
            for reader in readers:
                next_chunk(reader)
            flooded.append(upstream_state(upstream)["flooded"])
        peak = tree_peak_megabytes(keyward.pid)
        if (still_open := upstream_state(upstream)["open"]) != STREAMS:
            raise RuntimeError(f"{still_open} of {STREAMS} streams are open")
    offered, taken = FLOOD_CHUNKS * len(LARGE) / 1e6, flooded[-1] / SLOW_READERS / 1e6
    table(
        ["Peak memory (MB)", "Offered per slow reader (MB)", "Sent before it stalled (MB)"],
        {f"{STREAMS:,} open streams, {SLOW_READERS} of them not read": [peak, offered, taken]},
    )


def compare(folder: Path, builds: list[Path], flags: list[str], with_litellm: bool) -> None:
    """The first build is the one under test. It also runs the dev server for all of them."""
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    subject, *others = builds
    with (
        dev_server(folder / "dev", subject) as dev,
        scripted_upstream() as upstream,
        spool_flags() as spool,
    ):
        starts = {KEYWARD: keyward_proxy(subject, flags, dev, upstream)}
        starts |= {str(build): keyward_proxy(build, flags, dev, upstream) for build in others}
        starts[NGINX] = nginx_relay(upstream, folder)
        starts[VLLM_ROUTER] = vllm_router(upstream, folder)
        messages = replace(upstream, path=MESSAGES)
        starts[ON_MESSAGES] = keyward_proxy(subject, flags, dev, messages)
        starts[WITH_BUDGET] = keyward_proxy(subject, flags + spool, dev, messages, budget=True)
        if with_litellm:
            starts[LITELLM] = litellm_gateway(upstream, folder)
        with ExitStack() as stack:
            side_by_side(
                upstream, {name: stack.enter_context(each) for name, each in starts.items()}
            )
        with keyward_proxy(subject, flags, dev, upstream) as keyward:
            many_open_streams(upstream, keyward)
