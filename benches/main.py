"""Builds what the benchmarks need, and runs them. `benches/run` puts the tools on the path."""

import argparse
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import cpu_profile
import exports
import functions
import imports
import ledger
import limits
import proxies
import spool
from processes import CLI, FUNCTION, ROOT, dev_server, new_key

PARTS_WITHOUT_FUNCTION = ["bulk", "profile", "proxy", "spool"]
PARTS_WITH_PREBUILT_FUNCTION = ["function", "limits"]
RELEASED_HELP = """\
To build a function for --released, from the project's root:

  . .ci/tools.sh
  git worktree add ../released COMMIT
  (cd ../released && cargo lambda build --release --bin keyward-lambda)
  benches/run --only limits --released ../released/target/lambda/keyward-lambda/bootstrap
"""


def table_size(folder: Path) -> None:
    with ExitStack() as stack:
        tables = []
        for size in imports.SIZES:
            dev = stack.enter_context(dev_server(folder / str(size)))
            keys, file = [new_key() for _ in range(size)], folder / "keys.csv"
            exports.plain(file, keys)
            imports.import_file(CLI, dev, file, size, [])
            tables.append((dev, keys))
        functions.scale(tables)


def program(text: str) -> Path:
    path = Path(text).resolve()
    if not path.is_file():
        raise argparse.ArgumentTypeError(f"{path} is not a file")
    return path


def build(command: str) -> None:
    subprocess.run(command.split(), cwd=ROOT, stdout=sys.stderr, check=True)


def main() -> None:
    parts: dict[str, Callable[[Path], None]] = {
        "function": lambda folder: functions.compare(folder, builds[0], function),
        "limits": lambda folder: limits.compare(folder, builds[0], function, arguments.released),
        "ledger": ledger.measure,
        "bulk": lambda folder: imports.compare(folder, builds),
        "size": table_size,
        "proxy": lambda folder: proxies.compare(
            folder, builds, arguments.proxy_flags, not arguments.no_litellm
        ),
        "spool": lambda folder: spool.compare(folder, builds),
        "profile": lambda folder: cpu_profile.measure(folder, builds[0], arguments.proxy_flags),
    }
    parser = argparse.ArgumentParser(
        prog="benches/run",
        epilog=RELEASED_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--only", choices=list(parts))
    parser.add_argument(
        "--data", default="/dev/shm", help="where the emulator keeps its files (%(default)s)"
    )
    parser.add_argument(
        "--released",
        type=program,
        metavar="PATH",
        help="an earlier build of the function, for `limits` to compare with this one",
    )
    parser.add_argument(
        "--keyward",
        type=program,
        action="append",
        metavar="PATH",
        help="use this `keyward`, without building. `bulk`, `proxy` and `spool` compare several",
    )
    parser.add_argument(
        "--function",
        type=program,
        metavar="PATH",
        help="for `function` and `limits`: measure this build of the function, without building",
    )
    proxy = parser.add_argument_group("for --only proxy and --only profile")
    proxy.add_argument(
        "--proxy-flags",
        type=shlex.split,
        default="--metrics 127.0.0.1:0",
        metavar="FLAGS",
        help="flags for `keyward proxy`, in place of --proxy-flags='%(default)s'",
    )
    proxy.add_argument("--no-litellm", action="store_true", help="skip LiteLLM")
    arguments = parser.parse_args()
    builds: list[Path] = arguments.keyward or [CLI]
    function: Path = arguments.function or FUNCTION
    if arguments.keyward and arguments.only in (None, "ledger", "size"):
        parser.error("--keyward needs --only, with a part other than ledger or size")
    if arguments.function and arguments.only not in PARTS_WITH_PREBUILT_FUNCTION:
        parser.error("--function needs --only function or limits")
    if arguments.only == "profile" and not arguments.keyward:
        parser.error("--only profile needs --keyward, with a build that has symbols")
    if arguments.only in (None, "function"):
        build("npm --prefix benches/peers install --loglevel error --no-audit --no-fund")
        build("npm --prefix benches/peers run --silent build")
    if arguments.only not in PARTS_WITHOUT_FUNCTION and not arguments.function:
        build("cargo lambda build --release --bin keyward-lambda")
    if not arguments.keyward:
        build("cargo build --locked --release --bin keyward")
    for name, run in parts.items():
        if arguments.only == name or (arguments.only is None and name != "profile"):
            with tempfile.TemporaryDirectory(dir=arguments.data) as folder:
                run(Path(folder))


if __name__ == "__main__":
    main()
