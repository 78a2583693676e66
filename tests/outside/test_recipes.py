"""Runs the docs' shell examples verbatim."""

import hashlib
import json
import os
import pty
import re
import subprocess
from decimal import Decimal

import pytest

from conftest import (
    CLI,
    ROOT,
    avoid_midnight,
    cargo_environment,
    code_block,
    free_port,
    running,
    wait_for_port,
)

SOURCE = ". .keyward/env\n"


def assert_registered_and_valid(output):
    registered, verdict = map(json.loads, output.splitlines())
    assert registered == {"ok": True}
    assert verdict["code"] == "VALID"


def test_the_readme_registers_and_verifies_a_key(dev):
    assert_registered_and_valid(dev.shell(code_block("README.md", "pkeyutl")))


def test_the_commands_that_dev_prints_run_when_pasted(tmp_path):
    command = [CLI, "dev", "--port", "0", "--data", tmp_path / "it's a $folder"]
    with running(command, stdout=subprocess.PIPE, text=True) as process:
        lines = iter(process.stdout.readline, "")
        pasted = ""
        while "Ctrl-C" not in (line := next(lines)):
            pasted += line if line.startswith("  ") else ""
        assert_registered_and_valid(subprocess.check_output(["sh", "-ec", pasted], text=True))


def test_openssl_and_keyward_use_each_others_keys(dev):
    for make in ["openssl genpkey -algorithm Ed25519 -out", "keyward keygen --out"]:
        workspace = dev.ready["workspace_id"]
        dev.shell(f"""{SOURCE} rm -f key.pem; {make} key.pem
            openssl pkey -in key.pem -pubout | keyward workspace set-public-key {workspace} -""")
        recipe = code_block("README.md", "pkeyutl").replace("$KEYWARD_PRIVATE_KEY", "key.pem")
        assert_registered_and_valid(dev.shell(recipe))
        ours = dev.shell("keyward sign key.pem", KEYWARD_PRIVATE_KEY="key.pem")
        theirs = "openssl pkeyutl -sign -rawin -inkey key.pem -in key.pem | openssl base64 -A"
        assert ours.strip() == dev.shell(theirs)


def test_the_cli_tour(dev):
    output = dev.shell(code_block("docs/reference/cli.md", "group list"))
    assert "└── team" in output and "25%" in output and "Revoked" in output


@pytest.mark.parametrize(
    ("flags", "answer", "asks", "slugs"),
    [
        (["--model", "a"], "\n", True, ["a", "b"]),
        (["--model", "a"], "y\n", True, ["a"]),
        (["--model", "a", "--yes"], "\n", False, ["a"]),
        (["--model", "b", "--model", "a"], "\n", False, ["b", "a"]),
    ],
)
def test_replacing_models_asks_on_a_terminal_before_removing_any(dev, flags, answer, asks, slugs):
    group = dev.keyward("group", "create", "acct", "--model", "a", "--model", "b")["id"]
    keyboard, terminal = pty.openpty()
    with open(keyboard, "w") as typed, open(terminal) as stdin:
        print(answer, end="", file=typed, flush=True)
        command = [CLI, "group", "update", group, *flags]
        done = subprocess.run(command, stdin=stdin, capture_output=True, text=True, timeout=60)
    assert ("removes the model b" in done.stderr) == asks
    assert done.returncode == (asks and answer == "\n")
    assert [model["slug"] for model in dev.keyward("group", "show", group)["models"]] == slugs


def test_the_expiry_recipe(dev):
    prefix = dev.http.post(f"groups/{dev.group}/api_keys").json()["prefix"]
    output = dev.shell(SOURCE + code_block("docs/reference/api.md", "PATCH"), PREFIX=prefix)
    assert json.loads(output)["expires_at"] == "2040-01-31T00:00:00Z"


def test_the_adoption_recipe(dev):
    key = os.urandom(10).hex()
    reply, prefix = dev.shell(
        SOURCE + code_block("docs/reference/api.md", "sha256sum"), KEY=key
    ).split()
    assert json.loads(reply) == {"prefix": prefix}
    assert dev.verdict(key) == "VALID"


def test_the_reservation_recipe(dev):
    key = dev.http.post(f"groups/{dev.group}/api_keys").json()["api_key"]
    dev.shell(code_block("docs/guides/forward-auth.md", "RESERVATION"), KEY=key)
    usage = dev.http.get(f"groups/{dev.group}/usage").json()["usage"]
    assert usage["lab/model"][0]["current_usage"] == 120


def run_guide(page, dev, monkeypatch, upstream):
    """Runs every `sh` block in one shell. A `text` block is the output of the block before it."""
    for name in ["KEYWARD_URL", "KEYWARD_API_KEY", "KEYWARD_PRIVATE_KEY"]:
        monkeypatch.delenv(name)
    guide = (ROOT / page).read_text()
    blocks = re.findall(r"```sh\n(.*?)```\n(?:\n```text\n(.*?)```)?", guide, re.S)
    assert sum(1 + bool(shown) for _, shown in blocks) == guide.count("```") / 2

    address = f"127.0.0.1:{free_port()}"
    script = "printf '\\0'\n".join(commands for commands, _ in blocks)
    script = script.replace("127.0.0.1:8788", address)
    script = script.replace("http://127.0.0.1:8000", f"{upstream} --listen {address}")
    avoid_midnight()
    # A failure could otherwise leave the proxy running.
    outputs = dev.shell("trap 'jobs -p | xargs -r kill || true; wait' EXIT\n" + script)

    def without_dates(text):
        return re.sub(r"\d{4}-\d\d-\d\d", "DATE", text)

    for (commands, shown), output in zip(blocks, outputs.split("\0"), strict=True):
        assert not shown or without_dates(output) == without_dates(shown), commands


def test_the_customers_guide(dev, monkeypatch, llama):
    run_guide("docs/guides/customers.md", dev, monkeypatch, llama)

    def read_lines(name):
        return [json.loads(line) for line in (dev.folder / name).read_text().splitlines()]

    def cost(calls):
        millis = sum(call["prompt_tokens"] + 2 * call["completion_tokens"] for call in calls)
        return Decimal(millis) / 1000

    imported, *trial = read_lines("served.jsonl")
    assert len(trial) >= 2 and cost(trial[:-1]) > Decimal("0.05")
    invoice = {line["external_entity_id"]: line for line in dev.keyward("usage")["items"]}
    assert invoice.keys() == {"team-1", "acct_7"}
    for customer, calls in [("team-1", [imported]), ("acct_7", trial)]:
        line = invoice[customer]
        assert (line["requests"], Decimal(line["cost"])) == (len(calls), cost(calls))
        assert line["total_tokens"] == sum(call["total_tokens"] for call in calls)

    budgets = {each["external_entity_id"]: each for each in dev.keyward("budget", "list")}
    assert Decimal(budgets["team-1"]["remaining"]) == Decimal("87.5") - cost([imported])
    refusals = [line for line in read_lines("proxy.log") if line.get("status") == 402]
    assert refusals[-1]["budget"]["source_group"] == budgets["trial"]["group_id"]
    scan = 'aws dynamodb scan --table-name "$KEYWARD_TABLE"'
    table = dev.shell(SOURCE + scan)
    assert "Research" in table and "example.com" not in table and "Example Ltd" not in table


def test_the_budgets_guide(dev, monkeypatch):
    run_guide("docs/guides/budgets.md", dev, monkeypatch, f"http://127.0.0.1:{free_port()}")

    budgets = {each["unit"]: each for each in dev.keyward("budget", "list")}
    [line] = dev.keyward("usage")["items"]
    assert budgets["TOTAL"]["spent"] == line["cost"] == "13.503"
    assert (budgets["TOTAL"]["remaining"], budgets["TOTAL"]["held"]) == ("11.497", "0")
    credits = dev.keyward("credit", "list", "--customer", "acct_7")
    assert [credit["amount"] for credit in credits] == ["5", "20"]


def test_the_per_request_price_recipe(dev):
    dev.keyward("group", "create", "acct_7", "--model", "my-api")
    dev.shell(code_block("docs/guides/forward-auth.md", "price set"))
    [price] = dev.keyward("price", "list", "--customer", "acct_7")
    assert (price["slug"], price["per_request"]) == ("my-api", "0.002")


@pytest.mark.parametrize(
    ("export", "content", "expiry"),
    [
        ("`secret,state`", "secret,state\nKEY,1\n", None),
        ("Lines of", "KEY|2040-02-01\n", "2040-02-01T00:00:00Z"),
        ("JSON where", '[{"key": "KEY", "expires_at": "0001-01-01T00:00:00Z"}]', None),
        ("Dates like", "key,expires_at\nKEY,01/02/2040\n", "2040-02-01T00:00:00Z"),
        ("A `state`", "key,state\nKEY,Ohio\n", None),
        ("Tyk", '{"id": "DIGEST", "is_inactive": false, "expires": -1}', None),
    ],
)
def test_the_filter_recipes(dev, export, content, expiry):
    guide = (ROOT / "docs/reference/import.md").read_text()
    recipe = re.search(rf"^\| {re.escape(export)}.* \| `(.*)` \|$", guide, re.M)[1].replace(
        r"\|", "|"
    )
    key = os.urandom(20).hex()
    digest = hashlib.sha256(key.encode()).hexdigest()
    (dev.folder / "keys").write_text(content.replace("KEY", key).replace("DIGEST", digest))
    dev.shell(SOURCE + 'keyward import keys --map "$RECIPE" --group "$GROUP_ID"', RECIPE=recipe)
    shown = json.loads(dev.shell(f"echo {key} | keyward key show --json"))
    assert (shown["state"], shown["expires_at"]) == ("VALID", expiry)


def test_the_operators_recipes(dev):
    """Fills in each variable from the output of an earlier command, as a reader would."""
    printed = {"WORKSPACE_ID": "workspace", "PUBLIC_KEY": "public key", "CREDENTIAL_ID": "id"}
    recipes = [
        code_block("docs/guides/deploy.md", "workspace create"),
        code_block("docs/guides/operations.md", "credential revoke"),
        code_block("docs/guides/operations.md", "keygen"),
        code_block("docs/guides/operations.md", "remove-public-key"),
    ]
    home = dev.folder / "home"
    home.mkdir()
    values = {"HOME": str(home)}
    for line in "".join(recipes).splitlines():
        output = dev.shell(SOURCE + line, **values)
        for name, label in printed.items():
            if match := re.search(rf"^{label}  +(\S+)$", output, re.M):
                values[name] = match[1]
        if "PUBLIC_KEY" in values:
            values.setdefault("OLD_PUBLIC_KEY", values["PUBLIC_KEY"])
            values["NEW_PUBLIC_KEY"] = values["PUBLIC_KEY"]
    listed = dev.shell(SOURCE + "keyward workspace list")
    assert values["NEW_PUBLIC_KEY"] in listed and values["OLD_PUBLIC_KEY"] not in listed
    assert len(list(home.rglob("*.pem"))) == 2 and not list(dev.folder.glob("*.pem"))


def test_cargo_lambda_watch_serves_the_dev_table(dev):
    port = free_port()

    def on_our_port(block):
        block = block.replace(".keyward", str(dev.folder / ".keyward"))
        return block.replace("--invoke-address", f"--invoke-port {port} --invoke-address")

    watch = on_our_port(code_block("docs/guides/deploy.md", "lambda watch"))
    environment = cargo_environment(ROOT / "target/watch")
    with running(["nice", "bash", "-ec", watch], cwd=ROOT, env=environment):
        wait_for_port(port)
        invoke = on_our_port(code_block("docs/guides/deploy.md", "lambda invoke"))
        output = subprocess.check_output(["bash", "-ec", invoke], cwd=ROOT, timeout=1200)
    bodies = [json.loads(line)["body"] for line in output.splitlines()]
    assert_registered_and_valid("\n".join(bodies))
