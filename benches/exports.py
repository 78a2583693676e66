"""Generates the input files for the import benchmark."""

import csv
import hashlib
import uuid
from collections.abc import Callable
from pathlib import Path

from processes import new_key

# LiteLLM_VerificationToken as Postgres exports it. Its other columns are mostly NULL.
LITELLM_COLUMNS = """
token key_name key_alias soft_budget_cooldown spend expires models aliases config user_id team_id
permissions max_parallel_requests metadata blocked tpm_limit rpm_limit max_budget budget_duration
budget_reset_at allowed_cache_controls allowed_routes model_spend model_max_budget budget_id
organization_id created_at created_by updated_at updated_by last_active rotation_count auto_rotate
"""
# The columns that later versions add, then those that the documented export command joins.
JOINED_COLUMNS = """
object_permission_id key_rotation_at last_rotation_at rotation_interval project_id router_settings
policies access_group_ids agent_id budget_limits budget_fallbacks key_type settings_updated_at
tpd_limit total_spend key_id
team_blocked team_models team_spend team_max_budget team_limit user_models user_spend
user_max_budget user_limit user_scim_active tier_max_budget owner_organization_id project_blocked
team_alias team_budget_duration team_budget_reset_at user_budget_duration user_budget_reset_at
tier_budget_duration tier_budget_reset_at organization_spend organization_max_budget
"""
LITELLM_DEFAULTS = {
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
JOINED_DEFAULTS = {
    "total_spend": "40.5",
    "team_blocked": "f",
    "team_spend": "310.25",
    "user_spend": "12.034175",
    **dict.fromkeys(["router_settings", "policies", "access_group_ids", "budget_fallbacks"], "{}"),
    **dict.fromkeys(["team_models", "user_models"], "{}"),
}
RESTRICTED = {"rpm_limit": "60", "max_budget": "100", "team_max_budget": "5000"}
NESTING = 100_000


def plain(file: Path, keys: list[str]) -> None:
    rows = (f"{key},Customer {number},true\n" for number, key in enumerate(keys))
    file.write_text("key,name,enabled\n" + "".join(rows))


def litellm(file: Path, keys: list[str]) -> None:
    write_litellm(file, keys, LITELLM_COLUMNS, lambda _: {})


def litellm_joined(file: Path, keys: list[str]) -> None:
    """Every third key has a rate limit, a budget and a team with a budget."""

    def joined(number: int) -> dict[str, str]:
        return JOINED_DEFAULTS | {"key_id": str(uuid.uuid4())} | ({} if number % 3 else RESTRICTED)

    write_litellm(file, keys, LITELLM_COLUMNS + JOINED_COLUMNS, joined)


def write_litellm(
    file: Path, keys: list[str], columns: str, extra_columns: Callable[[int], dict[str, str]]
) -> None:
    with file.open("w", newline="") as out:
        writer = csv.DictWriter(out, columns.split(), lineterminator="\n")
        writer.writeheader()
        for number, key in enumerate(keys):
            row = {
                "token": hashlib.sha256(f"sk-{key}".encode()).hexdigest(),
                "key_name": f"sk-...{key[-4:]}",
                "key_alias": f"Customer {number}",
                "expires": "" if number % 4 else "2040-01-31 12:30:00.123",
                "user_id": str(uuid.uuid4()),
                "team_id": str(uuid.uuid4()),
            }
            writer.writerow(LITELLM_DEFAULTS | row | extra_columns(number))


def oversized_documents() -> dict[str, str]:
    """Each contains a valid key, so only a parser limit can cause it to be rejected."""
    key, nested = new_key(), "[" * NESTING + "]" * NESTING
    aliases = "".join(f"    - &a{n + 1} [{', '.join([f'*a{n}'] * 10)}]\n" for n in range(9))
    in_yaml = f"- key: {key}\n  extra:\n"
    return {
        "YAML whose aliases make a billion values": f"{in_yaml}    - &a0 x\n{aliases}",
        f"YAML nested {NESTING:,} deep": f"{in_yaml}    {'- ' * NESTING}x\n",
        f"JSON nested {NESTING:,} deep": f'[{{"key": "{key}", "extra": {nested}}}]',
    }
