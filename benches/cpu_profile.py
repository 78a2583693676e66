"""Profiles `keyward proxy` with `perf` on each workload, and groups the samples by symbol name."""

import re
import shutil
import subprocess
from collections import Counter
from pathlib import Path

from chat_client import WORKLOADS, Workload, time_to_first_token
from gateways import Server, keyward_proxy, scripted_upstream
from processes import ROOT, dev_server
from proxies import Samples
from report import table

SECONDS, SAMPLES_PER_SECOND = 10, 10_000
KERNEL, UNNAMED = "Kernel", "No symbol"
HTTP, TOKIO = "hyper, reqwest and their helpers", "tokio"
RUNTIME = "libc and Rust's library: allocation, copying, clocks"
JSON, OWN = "Reading and writing JSON and events", "The rest of Keyward's own code"
SQLITE, OTHER = "SQLite", "Other libraries"
# A symbol belongs to the first group that matches the start of any path in its name.
PATTERNS = {
    JSON: r"serde|memchr::|itoa::|keyward::proxy::(request|metering::usage|response::sse)",
    OWN: r"keyward::",
    HTTP: r"hyper|reqwest|http(_body\w*|arse|date)?::|h2::|axum|tower|url::|idna|bytes::|want::",
    TOKIO: r"tokio|mio::|futures|parking_lot",
    SQLITE: r"(ru)?sqlite",
    RUNTIME: r"(std|core|alloc|hashbrown)::|__rust|_?mi_",
}
GROUPS = [KERNEL, HTTP, TOKIO, RUNTIME, JSON, OWN, SQLITE, OTHER, UNNAMED]


def group_of(library: str, symbol: str) -> str:
    if library.startswith("[kernel"):
        return KERNEL
    if library.startswith(("libc.", "libm.", "ld-", "[vdso")):
        return RUNTIME
    if symbol.startswith("0x"):
        return UNNAMED
    matches = (name for name, paths in PATTERNS.items() if re.search(rf"\b({paths})", symbol))
    return next(matches, OTHER)


def record(proxy: Server, workload: Workload, file: Path) -> None:
    Samples().run_batch(proxy, workload, time_to_first_token)  # To warm up.
    command = f"perf record --quiet --no-buildid-cache -e cpu-clock -F {SAMPLES_PER_SECOND}".split()
    command += ["-p", str(proxy.pid), "-o", str(file), "--", "sleep", str(SECONDS)]
    with subprocess.Popen(command) as perf:
        while perf.poll() is None:
            Samples().run_batch(proxy, workload, time_to_first_token)
    if perf.returncode:
        raise SystemExit("perf failed: it needs root, or kernel.perf_event_paranoid at most 1")


def shares(file: Path) -> dict[str, float]:
    command = ["perf", "report", "--stdio", "--quiet", "--fields=sample,dso,symbol"]
    report = subprocess.check_output([*command, "--field-separator=\t", "-i", file], text=True)
    samples: Counter[str] = Counter()
    for line in filter(None, report.splitlines()):
        count, library, symbol = (each.strip() for each in line.split("\t")[:3])
        samples[group_of(library, symbol.removeprefix("[.] "))] += int(count)
    return {name: samples[name] / samples.total() * 100 for name in GROUPS}


def measure(folder: Path, cli: Path, flags: list[str]) -> None:
    """Keeps the recordings in `target/bench`, for `perf report`."""
    if not shutil.which("perf"):
        raise SystemExit("perf is not on the path: on Debian, install linux-perf")
    recordings = ROOT / "target/bench"
    recordings.mkdir(parents=True, exist_ok=True)
    columns = {}
    with (
        dev_server(folder / "dev", cli) as dev,
        scripted_upstream() as upstream,
        keyward_proxy(cli, flags, dev, upstream) as proxy,
    ):
        for workload in WORKLOADS:
            file = recordings / ("-".join(re.findall(r"\w+", workload.name.lower())) + ".perf")
            record(proxy, workload, file)
            columns[workload.name] = shares(file)
    rows = {name: [column[name] for column in columns.values()] for name in GROUPS}
    table(list(columns), {name: row for name, row in rows.items() if any(row)}, "Share of CPU (%)")
