"""`keyward import` beside the shell loop that it replaces."""

import csv
import hashlib
import json
import subprocess
import time
import uuid
from pathlib import Path

from subjects import CLI, Dev, new_key, peak_megabytes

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

# LiteLLM_VerificationToken as Postgres copies it out. Its other columns are mostly NULL.
LITELLM_COLUMNS = """
token key_name key_alias soft_budget_cooldown spend expires models aliases config user_id team_id
permissions max_parallel_requests metadata blocked tpm_limit rpm_limit max_budget budget_duration
budget_reset_at allowed_cache_controls allowed_routes model_spend model_max_budget budget_id
organization_id created_at created_by updated_at updated_by last_active rotation_count auto_rotate
"""
LITELLM_USUAL = {
    "soft_budget_cooldown": "f",
    "spend": "12.034175",
    "models": "{chat-large,chat-small}",
    "metadata": '{"tags": ["production"]}',
    "created_at": "2025-03-04 09:15:27.481",
    "updated_at": "2025-06-11 17:02:53.906",
    "rotation_count": "0",
    "auto_rotate": "f",
    **dict.fromkeys(["aliases", "config", "permissions", "model_spend", "model_max_budget"], "{}"),
    **dict.fromkeys(["allowed_cache_controls", "allowed_routes"], "{}"),
}
NESTING = 100_000


def loop_seconds(dev: Dev, count: int, folder: Path) -> float:
    keys = "".join(f"{new_key()}\n" for _ in range(count))
    command = ["bash", "-ec", LOOP, "loop", dev.group]
    started = time.perf_counter()
    subprocess.run(command, input=keys.encode(), env=dev.environment, cwd=folder, check=True)
    return time.perf_counter() - started


def import_keys(dev: Dev, keys: list[str], folder: Path) -> tuple[float, float]:
    file = folder / "keys.csv"
    rows = (f"{key},Customer {number},true\n" for number, key in enumerate(keys))
    file.write_text("key,name,enabled\n" + "".join(rows))
    return measure(dev, file, len(keys))


def import_litellm(dev: Dev, count: int, folder: Path) -> tuple[float, float]:
    file = folder / "litellm.csv"
    with file.open("w", newline="") as out:
        writer = csv.DictWriter(out, LITELLM_COLUMNS.split(), lineterminator="\n")
        writer.writeheader()
        for number in range(count):
            key = f"sk-{new_key()}"
            row = {
                "token": hashlib.sha256(key.encode()).hexdigest(),
                "key_name": f"sk-...{key[-4:]}",
                "key_alias": f"Customer {number}",
                "expires": "" if number % 4 else "2040-01-31 12:30:00.123",
                "user_id": uuid.uuid4(),
                "team_id": uuid.uuid4(),
            }
            writer.writerow(LITELLM_USUAL | row)
    return measure(dev, file, count, "--from", "litellm")


def measure(dev: Dev, file: Path, count: int, *flags: str) -> tuple[float, float]:
    """Seconds, and the importer's peak memory in MB."""
    command = [str(CLI), "import", str(file), "--group", dev.group, "--json", *flags]
    started, peak = time.perf_counter(), 0.0
    # The report has a line for each key that loses something, which would fill a pipe.
    output = file.with_suffix(".report")
    with (
        output.open("wb") as out,
        subprocess.Popen(command, env=dev.environment, stdout=out) as run,
    ):
        while run.poll() is None:
            peak = max(peak, peak_megabytes(run.pid))
            time.sleep(0.02)
        seconds = time.perf_counter() - started
    report = json.loads(output.read_text())
    if report["registered"] != count:
        raise RuntimeError(f"the import reported {report}")
    return seconds, peak


def oversized_documents() -> dict[str, str]:
    """Each holds a good key, so that only a limit can be the reason to refuse it."""
    key, nested = new_key(), "[" * NESTING + "]" * NESTING
    aliases = "".join(f"    - &a{n + 1} [{', '.join([f'*a{n}'] * 10)}]\n" for n in range(9))
    in_yaml = f"- key: {key}\n  extra:\n"
    return {
        "YAML whose aliases make a billion values": f"{in_yaml}    - &a0 x\n{aliases}",
        f"YAML nested {NESTING:,} deep": f"{in_yaml}    {'- ' * NESTING}x\n",
        f"JSON nested {NESTING:,} deep": f'[{{"key": "{key}", "extra": {nested}}}]',
    }


def refusal_seconds(document: str) -> float:
    command = [str(CLI), "import", "-", "--dry-run"]
    started = time.perf_counter()
    done = subprocess.run(command, input=document, capture_output=True, text=True, timeout=10)
    seconds = time.perf_counter() - started
    if done.returncode != 1:
        raise RuntimeError(f"the import exited with {done.returncode}: {done.stderr}")
    return seconds
