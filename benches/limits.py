"""Benchmarks limits with simulated network delay to DynamoDB: latency, and wasted writes."""

import statistics
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from functions import MODEL
from processes import DevServer, Function, dev_server, function, new_key
from report import table
from servers import DelayProxy

LATENCY_DELAY, DEPTHS, WARM_UP_ROUNDS, ROUNDS = 0.005, [1, 5], 10, 100
RESERVED, USED = 1000, 400
HIGH_LIMITS = {
    "rate_limits": [{"type": "REQUEST", "unit": "MINUTE", "threshold": 10**6}],
    "usage_limits": [{"type": "TOKEN", "unit": "DAY", "threshold": 10**10}],
}

WASTE_DELAY, INSTANCES, SECONDS, PHASES = 0.025, 16, 6, [0.1, 0.5, 0.9]
LOW_LIMIT = {"rate_limits": [{"type": "REQUEST", "unit": "SECOND", "threshold": 20}]}


@dataclass
class Build:
    """One function binary, with a table of its own."""

    binary: Path
    dev: DevServer
    # Creates the groups and keys, so that the measured instances have not cached them.
    manager: Function

    def instance(self, proxy: DelayProxy) -> AbstractContextManager[Function]:
        environment = self.dev.environment | {"AWS_ENDPOINT_URL_DYNAMODB": proxy.endpoint}
        return function([str(self.binary)], environment)

    def create_cascade(self, depth: int, limits: dict[str, Any]) -> str:
        """Creates a chain of groups with these limits at every level, and returns the leaf."""
        group = None
        for _ in range(depth):
            fields = {
                "metadata": {"external_entity_id": new_key()},
                "models": [{"slug": MODEL, **limits}],
                "hierarchy": {"limit_enforcement": "CASCADING", "parent_group_id": group},
            }
            reply = self.manager.api.invoke(self.dev.event("groups", fields))[0]
            if not (group := reply.get("id")):
                raise RuntimeError(f"the function returned {reply}")
        return str(group)

    def key(self, group: str) -> str:
        key = new_key()
        self.manager.invoke_ok(self.dev.event(f"groups/{group}/api_keys/register", {"key": key}))
        return key


@dataclass
class Caller:
    """Calls one instance sequentially, and records the cost of each kind of call."""

    build: Build
    proxy: DelayProxy
    function: Function
    costs: dict[str, list[list[float]]] = field(default_factory=lambda: defaultdict(list))

    def measure(self, name: str, path: str, fields: dict[str, Any]) -> None:
        event = self.build.dev.event(path, fields)
        self.proxy.reset()
        sent = time.perf_counter()
        milliseconds = (self.function.invoke_ok(event) - sent) * 1e3
        self.costs[name].append([milliseconds, self.proxy.calls.total(), self.proxy.round_trips])

    def run_round(self, depth: int, group: str) -> None:
        call = {"key": self.build.key(group), "model": MODEL}
        self.measure(f"Depth {depth}, first verify of a key", "verify", call)
        self.measure(f"Depth {depth}, later verify", "verify", call)
        report = call | {"tokens": USED, "request_id": new_key()}
        self.measure(f"Depth {depth}, report", "usage", report)
        reserve = self.build.dev.event("verify", call | {"tokens": RESERVED})
        if reservation := self.function.api.invoke(reserve)[0].get("reservation"):
            report |= {"request_id": new_key(), "reservation": reservation}
            self.measure(f"Depth {depth}, report that settles", "usage", report)

    def summarise(self, name: str) -> list[float | None]:
        """Returns median milliseconds, calls and round trips, or `None`s if unsupported."""
        columns = zip(*self.costs.get(name, [])[WARM_UP_ROUNDS:], strict=True)
        return [statistics.median(column) for column in columns] or [None] * 3


def compare_latency(builds: dict[str, Build]) -> None:
    with ExitStack() as stack:
        callers = []
        for build in builds.values():
            proxy = DelayProxy(build.dev.port, LATENCY_DELAY)
            callers.append(Caller(build, proxy, stack.enter_context(build.instance(proxy))))
        for depth in DEPTHS:
            groups = [build.create_cascade(depth, HIGH_LIMITS) for build in builds.values()]
            for _ in range(WARM_UP_ROUNDS + ROUNDS):
                for caller, group in zip(callers, groups, strict=True):
                    caller.run_round(depth, group)
    table(
        [f"{name}: {value}" for name in builds for value in ("p50 (ms)", "calls", "round trips")],
        {
            name: [value for one in callers for value in one.summarise(name)]
            for name in callers[0].costs
        },
    )


def flood(build: Build, phase: float) -> list[float]:
    """Returns calls admitted, writes sent, and their ratio. DynamoDB bills rejected writes too."""
    proxy = DelayProxy(build.dev.port, WASTE_DELAY)
    key = build.key(build.create_cascade(1, LOW_LIMIT))
    event = build.dev.verify(key, MODEL)
    with ExitStack() as stack, ThreadPoolExecutor(INSTANCES) as pool:
        instances = [stack.enter_context(build.instance(proxy)) for _ in range(INSTANCES)]
        for instance in instances:
            instance.invoke_ok(build.dev.verify(key, None))
        proxy.reset()
        time.sleep((phase - time.time()) % 1)
        end = time.monotonic() + SECONDS

        def send(instance: Function) -> int:
            admitted = 0
            while time.monotonic() < end:
                verdict = instance.api.invoke(event)[0]
                if verdict["code"] not in ("VALID", "RATE_LIMITED"):
                    raise RuntimeError(f"the function returned {verdict}")
                admitted += verdict["valid"]
            return admitted

        admitted = sum(pool.map(send, instances))
    writes = proxy.calls["UpdateItem"]
    return [admitted, writes, writes / admitted]


def wasted_writes(builds: dict[str, Build]) -> None:
    runs = defaultdict(list)
    for phase in PHASES:
        for name, build in builds.items():
            runs[name].append(flood(build, phase))
    table(
        ["Calls admitted", "UpdateItem writes", "Writes per admitted call"],
        {
            name: [statistics.median(value) for value in zip(*runs[name], strict=True)]
            for name in runs
        },
    )


def compare(folder: Path, cli: Path, subject: Path, released: Path | None) -> None:
    binaries = {"This build": subject} | ({"Released": released} if released else {})
    with ExitStack() as stack:
        builds = {}
        for name, binary in binaries.items():
            dev = stack.enter_context(dev_server(folder / name, cli))
            manager = stack.enter_context(function([str(binary)], dev.environment))
            builds[name] = Build(binary, dev, manager)
        compare_latency(builds)
        wasted_writes(builds)
