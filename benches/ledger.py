"""Benchmarks the usage ledger: single writes, concurrent writes and reads."""

import json
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import seed_usage
from dynamodb_proxies import ConflictInjector, ReadCounter
from functions import MODEL
from limits import DEPTHS, HIGH_LIMITS, INSTANCES, RESERVED, USED, Build
from processes import (
    CLI,
    FUNCTION,
    DevServer,
    Function,
    dev_server,
    function,
    new_key,
    peak_megabytes,
)
from report import table
from servers import DelayProxy

# Long enough for concurrent calls to overlap, even on a busy machine.
TRIP_DELAY, TRIP_ROUNDS = 0.05, 5
# The tokens reserved, and the tokens used.
REPORTS = {
    "A report": (0, USED),
    "A settlement that adds": (USED, RESERVED),
    "A settlement that gives back": (RESERVED, USED),
}
CONFLICT_DELAY, CONFLICT_RATES, REPORTS_PER_INSTANCE = 0.025, [0, 0.25], 100
KEYS, REPORTED_CALLS, SEEDED_CALLS = 10, [1_000, 10_000], [10_000, 100_000]


@contextmanager
def new_table(folder: Path) -> Iterator[Build]:
    with dev_server(folder) as dev, function([str(FUNCTION)], dev.environment) as manager:
        yield Build(FUNCTION, dev, manager)


def report_event(build: Build, key: str, reserved: int = 0, used: int = USED) -> bytes:
    call = {"key": key, "model": MODEL}
    report = call | {"tokens": used, "output_tokens": used, "request_id": new_key()}
    if reserved:
        verdict = build.manager.api.invoke(build.dev.event("verify", call | {"tokens": reserved}))
        report["reservation"] = verdict[0]["reservation"]
    return build.dev.event("usage", report)


def round_trips(build: Build) -> None:
    proxy = DelayProxy(build.dev.port, TRIP_DELAY)

    def trips(instance: Function, report: bytes) -> int:
        proxy.reset()
        instance.invoke_ok(report)
        return proxy.round_trips

    def fresh_then_warm(key: str, tokens: tuple[int, int]) -> list[int]:
        with build.instance(proxy) as instance:
            # Init reads the table once to open a connection, before any request.
            instance.api.wait_for_init()
            return [trips(instance, report_event(build, key, *tokens)) for _ in range(2)]

    rows: dict[str, list[float]] = defaultdict(list)
    for depth in DEPTHS:
        key = build.key(build.create_cascade(depth, HIGH_LIMITS))
        for name, tokens in REPORTS.items():
            rounds = [fresh_then_warm(key, tokens) for _ in range(TRIP_ROUNDS)]
            rows[name] += map(max, zip(*rounds, strict=True))
    headings = [f"Depth {depth}, {state}" for depth in DEPTHS for state in ("fresh", "warm")]
    table(headings, rows, "Most round trips")


def read_totals(build: Build, group: str, start: date, days: int, calls: int) -> list[float]:
    """Returns the rows listed and the items read. Raises unless the rows add up to `calls`."""
    proxy, rows = ReadCounter(build.dev.port, 0), []
    query = {"start_date": str(start), "end_date": str(start + timedelta(days=days))}
    query |= {"group_id": group, "limit": "1000"}
    with build.instance(proxy) as instance:
        while True:
            page = instance.api.invoke(build.dev.get("usage/daily", query))[0]
            rows += page["items"]
            if not page["pagination"]["has_more"]:
                break
            query["cursor"] = page["pagination"]["cursor"]
    sums = [sum(row[name] for row in rows) for name in ("requests", "total_tokens")]
    if sums != [calls, calls * USED]:
        raise RuntimeError(f"the totals of {calls} calls are {sums}")
    return [len(rows), proxy.items]


def read_recent_totals(build: Build, group: str, calls: int) -> list[float]:
    """Includes yesterday's totals, since a run may cross midnight."""
    return read_totals(build, group, datetime.now(UTC).date() - timedelta(days=1), 2, calls)


def send_concurrently(instances: list[Function], reports: list[bytes]) -> int:
    """Returns how many reports did not get a 200. None is retried."""

    def send(number: int) -> int:
        share = reports[number :: len(instances)]
        return sum(not instances[number].api.invoke(report)[0].get("ok") for report in share)

    with ThreadPoolExecutor(len(instances)) as pool:
        return sum(pool.map(send, range(len(instances))))


def conflicts(build: Build) -> None:
    rows = {}
    for rate in CONFLICT_RATES:
        proxy = ConflictInjector(build.dev.port, CONFLICT_DELAY, rate)
        key = build.key(group := build.create_cascade(1, HIGH_LIMITS))
        reports = [
            report_event(build, key, RESERVED) for _ in range(INSTANCES * REPORTS_PER_INSTANCE)
        ]
        with ExitStack() as stack:
            instances = [stack.enter_context(build.instance(proxy)) for _ in range(INSTANCES)]
            failed = send_concurrently(instances, reports)
        totals, _ = read_recent_totals(build, group, len(reports) - failed)
        name = f"On a shared item, and {rate:.0%} of the rest" if rate else "On a shared item"
        rows[name] = [len(reports), proxy.conflicts, failed, totals]
    table(["Reports", "Conflicts", "503s", "Rows of totals"], rows, "Transactions cancelled")


def reported_totals(build: Build) -> Iterator[tuple[int, list[float]]]:
    group, sent = build.create_cascade(1, {}), 0
    keys = [build.key(group) for _ in range(KEYS)]
    with ExitStack() as stack:
        command, environment = [str(FUNCTION)], build.dev.environment
        instances = [stack.enter_context(function(command, environment)) for _ in range(INSTANCES)]
        for calls in REPORTED_CALLS:
            # Every instance gets every key.
            turns = (number // INSTANCES % KEYS for number in range(sent, calls))
            send_concurrently(instances, [report_event(build, keys[turn]) for turn in turns])
            sent = calls
            yield calls, read_recent_totals(build, group, calls)


def events_peak_megabytes(dev: DevServer, expected: int) -> float:
    """Returns `keyward events`' peak memory in MB. Raises unless it lists each event once."""
    command = [str(CLI), "events", "--since", f"{seed_usage.last_month()}T00:00:00Z"]
    month, listed, peak = f"{seed_usage.last_month():%Y-%m}", [], 0.0
    with subprocess.Popen(command, env=dev.environment, stdout=subprocess.PIPE) as process:
        for number, event in enumerate(map(json.loads, process.stdout or [])):
            if event["timestamp"].startswith(month):
                listed.append(event["idempotencyKey"])
            if number % 100 == 0:
                peak = max(peak, peak_megabytes(process.pid))
    if process.returncode or not len(listed) == len(set(listed)) == expected:
        raise RuntimeError(f"{len(listed)} events were listed, with exit {process.returncode}")
    return peak


def seeded_month(build: Build, calls: int) -> list[float]:
    group = build.create_cascade(1, {})
    for _ in range(KEYS):
        build.manager.invoke_ok(report_event(build, build.key(group)))
    seed_usage.copy_into_last_month(build.dev, calls)
    totals = read_totals(build, group, seed_usage.last_month(), seed_usage.DAYS, calls)
    return [*totals, events_peak_megabytes(build.dev, calls)]


def measure(folder: Path) -> None:
    rows: dict[str, list[float | None]] = {}
    with new_table(folder / "reported") as build:
        round_trips(build)
        conflicts(build)
        for calls, figures in reported_totals(build):
            rows[f"{calls:,} calls reported in one day"] = [*figures, None]
    for calls in SEEDED_CALLS:
        with new_table(folder / str(calls)) as build:
            rows[f"{calls:,} calls seeded over a month"] = [*seeded_month(build, calls)]
    table(["Rows of totals", "Items read", "Peak memory of `keyward events` (MB)"], rows)
