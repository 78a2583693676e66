"""Benchmarks the Lambda function against Node and Python peers, and on two table sizes."""

import io
import random
import shutil
import statistics
import sys
import time
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from importlib.metadata import files
from pathlib import Path

from processes import (
    FUNCTION,
    ROOT,
    DevServer,
    Function,
    dev_server,
    function,
    new_key,
    peak_megabytes,
)
from report import table
from servers import TlsProxy

COLD_STARTS = 21
WARM_UP_ROUNDS, ROUNDS, BATCH = 20, 30, 100
MODEL = "lab/model"
NODE_PEER, PYTHON_PEER = ROOT / "target/bench/peer.cjs", ROOT / "benches/peers/peer.py"
PEERS = {
    "Node": [shutil.which("node") or "node", str(NODE_PEER)],
    "Python": [sys.executable, str(PYTHON_PEER)],
}


@dataclass
class Series:
    """Samples of one kind of call to one warm function."""

    function: Function
    event: Callable[[], bytes]
    cpu: list[float] = field(default_factory=list)
    latencies: list[float] = field(default_factory=list)

    def run_batch(self) -> None:
        events = [self.event() for _ in range(BATCH)]
        before = self.function.cpu_seconds()
        for event in events:
            sent = time.perf_counter()
            self.latencies.append(self.function.invoke_ok(event) - sent)
        self.cpu.append((self.function.cpu_seconds() - before) / BATCH)

    def summarise(self) -> list[float]:
        """Returns CPU time in microseconds, then p50 and p99 latency in milliseconds."""
        percentiles = statistics.quantiles(self.latencies[WARM_UP_ROUNDS * BATCH :], n=100)
        cpu = statistics.mean(self.cpu[WARM_UP_ROUNDS:])
        return [cpu * 1e6, percentiles[49] * 1e3, percentiles[98] * 1e3]


def interleave(series: list[Series]) -> None:
    for _ in range(WARM_UP_ROUNDS + ROUNDS):
        for one in series:
            one.run_batch()


def tls_environment(name: str, dev: DevServer, proxy: TlsProxy) -> dict[str, str]:
    """Adds the proxy's CA to the runtime's usual roots, so they cost as much to load as on AWS."""
    trust = {"AWS_CA_BUNDLE": str(proxy.authority)}
    if name == "Node":
        trust = {"NODE_EXTRA_CA_CERTS": str(proxy.authority)}
    elif name == "Python":
        roots = next(file for file in files("botocore") or [] if file.name == "cacert.pem")
        bundle = proxy.authority.with_name("bundle.pem")
        bundle.write_text(roots.read_text() + proxy.authority.read_text())
        trust = {"AWS_CA_BUNDLE": str(bundle)}
    return dev.environment | trust | {"AWS_ENDPOINT_URL_DYNAMODB": proxy.endpoint}


def cold_starts(
    commands: dict[str, list[str]], dev: DevServer, environment: Callable[[str], dict[str, str]]
) -> list[float]:
    times: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(COLD_STARTS):
        for name, command in commands.items():
            event = dev.register(new_key())
            with function(command, environment(name)) as cold:
                times[name].append(cold.invoke_ok(event) - cold.started)
    return [statistics.median(each) * 1e3 for each in times.values()]


def round_trips(
    name: str, command: list[str], dev: DevServer, proxy: TlsProxy, event: bytes
) -> float:
    with function(command, tls_environment(name, dev, proxy)) as warm:
        warm.invoke_ok(dev.register(new_key()))
        before = proxy.calls
        warm.invoke_ok(event)
        return proxy.calls - before


def zipped_megabytes(paths: list[Path]) -> float:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in paths:
            archive.write(path)
    return buffer.tell() / 1e6


def artefacts(binary: Path) -> list[float]:
    """Returns each upload's size in MB. Lambda's runtimes provide Node, Python and boto3."""
    wheels = [file for name in ("cryptography", "cffi") for file in files(name) or []]
    python = [PYTHON_PEER, *(Path(str(file.locate())) for file in wheels if file.suffix != ".pyc")]
    return [zipped_megabytes(paths) for paths in ([binary], [NODE_PEER], python)]


def compare(folder: Path, cli: Path, binary: Path) -> None:
    commands = {"Keyward": [str(binary)]} | PEERS
    with dev_server(folder / "compare", cli) as dev, ExitStack() as stack:
        proxy = TlsProxy(dev.port, folder)
        plain = cold_starts(commands, dev, lambda _: dev.environment)
        tls = cold_starts(commands, dev, lambda name: tls_environment(name, dev, proxy))

        warm = [stack.enter_context(function(cmd, dev.environment)) for cmd in commands.values()]
        key = new_key()
        warm[0].invoke_ok(dev.register(key))
        registers = [Series(each, lambda: dev.register(new_key())) for each in warm]
        verifies = {
            "Verify, key only": Series(warm[0], lambda: dev.verify(key, None)),
            "Verify, one limited level": Series(warm[0], lambda: dev.verify(key, MODEL)),
        }
        interleave([*registers, *verifies.values()])

        cpu, p50, p99 = zip(*(series.summarise() for series in registers), strict=True)
        trips = [
            round_trips(name, command, dev, proxy, dev.register(new_key()))
            for name, command in commands.items()
        ]
        rows = {
            "Cold start, plain HTTP (ms)": plain,
            "Cold start, TLS (ms)": tls,
            "CPU per register (µs)": list(cpu),
            "Register p50 (ms)": list(p50),
            "Register p99 (ms)": list(p99),
            "Peak memory (MB)": [peak_megabytes(each.pid) for each in warm],
            "Artefact, zipped (MB)": artefacts(binary),
            "Round trips per register": trips,
        }
        ratios = {name: [*row, min(row[1:]) / row[0]] for name, row in rows.items()}
        table([*commands, "Better peer ÷ Keyward"], ratios)
        table(
            ["CPU (µs)", "p50 (ms)", "p99 (ms)", "Round trips"],
            {
                name: [
                    *series.summarise(),
                    round_trips("Keyward", [str(binary)], dev, proxy, series.event()),
                ]
                for name, series in verifies.items()
            },
        )


def scale(tables: list[tuple[DevServer, list[str]]]) -> None:
    """Compares a small and a large table, each given with the keys that it contains."""
    with ExitStack() as stack:

        def both(dev: DevServer, keys: list[str]) -> list[Series]:
            warm = stack.enter_context(function([str(FUNCTION)], dev.environment))
            return [
                Series(warm, lambda: dev.register(new_key())),
                Series(warm, lambda: dev.verify(random.choice(keys), MODEL)),
            ]

        small, large = (both(dev, keys) for dev, keys in tables)
        interleave([*small, *large])
    rows = {}
    for name, before, after in zip(["Register", "Verify"], small, large, strict=True):
        for index, figure in enumerate(["CPU (µs)", "p50 (ms)"]):
            pair = [before.summarise()[index], after.summarise()[index]]
            rows[f"{name} {figure}"] = [*pair, pair[1] / pair[0]]
    table([*(f"{len(keys):,} keys" for _, keys in tables), "Ratio"], rows)
