"""Fuzzes the API with schemathesis, from the checked-in OpenAPI document."""

import json
import os
import subprocess
from hashlib import sha256, sha512

from conftest import ROOT

CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
]

# Many requests refer to existing resources. `delete_group` is not given the sample group.
CONFIG = """
[[operations]]
exclude-operation-id = "delete_group"
parameters.group_id = {{ dictionary = "groups", probability = 0.7 }}
parameters.prefix = {{ dictionary = "prefixes", probability = 0.7 }}
parameters."body.group_id" = {{ dictionary = "groups", probability = 0.7 }}
parameters."body.key" = {{ dictionary = "keys", probability = 0.4 }}
parameters."body.prefix" = {{ dictionary = "prefixes", probability = 0.2 }}
parameters."body.digest" = {{ dictionary = "digests", probability = 0.7 }}

[dictionaries]
groups.values = {groups}
prefixes.values = {prefixes}
keys.values = {keys}
digests.values = {digests}
"""


def test_no_response_is_a_5xx_or_undocumented(dev):
    # Without these, every credit would be a 400, and no verdict would have a budget.
    budgets = [f"--budget={unit}=1000" for unit in ("day", "month", "total")]
    dev.keyward("price", "set", "lab/model", "--group", dev.group, "--input=0.5", "--output=1.5")
    dev.keyward("group", "update", dev.group, *budgets)
    keys = [dev.http.post(f"groups/{dev.group}/api_keys").json()["api_key"] for _ in range(200)]
    values = {"groups": [dev.group], "prefixes": [key[:16] for key in keys], "keys": keys}
    values["digests"] = [sha(key.encode()).hexdigest() for key in keys for sha in (sha256, sha512)]
    config = CONFIG.format(**{name: json.dumps(entries) for name, entries in values.items()})
    (dev.folder / "schemathesis.toml").write_text(config)
    command = [
        *("schemathesis", "run", ROOT / "docs/openapi.json", "--url", dev.ready["url"]),
        *("--header", f"Authorization: Api-Key {dev.ready['api_key']}"),
        *("--checks", ",".join(CHECKS), "--seed", "7", "--max-examples", "60"),
        *("--generation-database", "none", "--max-redirects", "0", "--no-color"),
    ]
    hooks = {"SCHEMATHESIS_HOOKS": "schemathesis_hooks", "PYTHONPATH": str(ROOT / "tests/outside")}
    assert subprocess.run(command, cwd=dev.folder, env=os.environ | hooks).returncode == 0
