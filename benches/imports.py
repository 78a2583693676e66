"""Benchmarks `keyward import` against an equivalent shell loop, and against other builds."""

import json
import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import exports
from processes import DevServer, dev_server, new_key, peak_megabytes
from report import table

LOOP_KEYS = 300
SIZES = [10_000, 100_000]
ROUNDS = 3
FROM_LITELLM = ["--from", "litellm"]
FILES: dict[str, tuple[Callable[[Path, list[str]], None], list[str]]] = {
    "Plain": (exports.plain, []),
    "LiteLLM's table": (exports.litellm, FROM_LITELLM),
    "LiteLLM, joined": (exports.litellm_joined, FROM_LITELLM),
}
LOOP = r"""
while read -r key; do
  printf '{"key":"%s"}' "$key" > body.json
  signature=$(openssl pkeyutl -sign -rawin -inkey "$KEYWARD_PRIVATE_KEY" -in body.json |
    openssl base64 -A)
  curl -fsS -o /dev/null "$KEYWARD_URL/v1/gateway/groups/$1/api_keys/register" \
    -H "Authorization: Api-Key $KEYWARD_API_KEY" -H "X-Baseten-Signature: $signature" \
    --data-binary @body.json
done
"""


@dataclass
class Run:
    seconds: float
    cpu_seconds: float
    peak_megabytes: float


def compare(folder: Path, builds: list[Path]) -> None:
    """Each build imports into a fresh dev server. The builds' runs are interleaved."""
    with dev_server(folder / "loop", builds[0]) as dev:
        loop_rate = statistics.median(
            LOOP_KEYS / loop_seconds(dev, LOOP_KEYS, folder) for _ in range(ROUNDS)
        )
    table(["Keys per second"], {f"OpenSSL and curl, {LOOP_KEYS} keys": [loop_rate]})

    file = folder / "keys.csv"
    for name, (write, flags) in FILES.items():
        rows = {}
        for size in SIZES:
            write(file, [new_key() for _ in range(size)])
            runs: dict[Path, list[Run]] = {build: [] for build in builds}
            for build in builds * ROUNDS:
                with dev_server(folder / "dev", build) as dev:
                    runs[build].append(import_file(build, dev, file, size, flags))
                shutil.rmtree(folder / "dev")
            for build in builds:
                rows[f"{size:,} keys, {build}"] = summarise(runs[build], size / loop_rate)
        headings = ["Seconds", "Lowest", "Highest", "Times the loop", "CPU (s)", "Memory (MB)"]
        table(headings, rows, name)

    rejections = {
        name: [rejection_seconds(builds[0], document) * 1000]
        for name, document in exports.oversized_documents().items()
    }
    table(["Refused in (ms)"], rejections)


def summarise(runs: list[Run], seconds_of_loop: float) -> list[float]:
    times = [run.seconds for run in runs]
    seconds = statistics.median(times)
    cpu = statistics.median(run.cpu_seconds for run in runs)
    peak = max(run.peak_megabytes for run in runs)
    return [seconds, min(times), max(times), seconds_of_loop / seconds, cpu, peak]


def loop_seconds(dev: DevServer, count: int, folder: Path) -> float:
    keys = "".join(f"{new_key()}\n" for _ in range(count))
    command = ["bash", "-ec", LOOP, "loop", dev.group]
    started = time.perf_counter()
    subprocess.run(command, input=keys.encode(), env=dev.environment, cwd=folder, check=True)
    return time.perf_counter() - started


def import_file(cli: Path, dev: DevServer, file: Path, count: int, flags: list[str]) -> Run:
    """Measures the importer's CPU time and memory, excluding the server's."""
    command = [str(cli), "import", str(file), "--group", dev.group, "--json", *flags]
    before = os.times()
    started, peak = time.perf_counter(), 0.0
    # The summary has a line for each partly imported key, which would fill a pipe.
    output = file.with_suffix(".report")
    with (
        output.open("wb") as out,
        subprocess.Popen(
            command, env=dev.environment, stdout=out, stderr=subprocess.DEVNULL
        ) as run,
    ):
        while run.poll() is None:
            peak = max(peak, peak_megabytes(run.pid))
            time.sleep(0.02)
        seconds = time.perf_counter() - started
    after = os.times()
    report = json.loads(output.read_text())
    if report["registered"] != count:
        raise RuntimeError(f"the import reported {report}")
    user = after.children_user - before.children_user
    return Run(seconds, user + after.children_system - before.children_system, peak)


def rejection_seconds(cli: Path, document: str) -> float:
    command = [str(cli), "import", "-", "--dry-run"]
    started = time.perf_counter()
    done = subprocess.run(command, input=document, capture_output=True, text=True, timeout=10)
    seconds = time.perf_counter() - started
    if done.returncode != 1:
        raise RuntimeError(f"the import exited with {done.returncode}: {done.stderr}")
    return seconds
