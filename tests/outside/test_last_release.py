"""The last release (`old`) and this one (`new`) share a table during a deploy or a rollback.

A test takes both fixtures, or `pair` to run once in each order.
"""

import json
import os
import subprocess
import time
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import httpx
import pytest

from conftest import CLI, avoid_midnight, dev_server
from http_api import serving
from last_release import (
    CURRENT_BINARIES,
    MODEL,
    build_last_release,
    models,
    proxy,
    release,
    token_limits,
)

# The API does not list events that are newer than this.
EVENT_DELAY_SECONDS = 60
EXCEEDS_PARENT = (400, "EXCEEDS_PARENT_LIMIT")
OTHER_MODEL = "lab/other"


@pytest.fixture(scope="session")
def old_binaries():
    return build_last_release()


@pytest.fixture
def old(old_binaries, dev):
    avoid_midnight()
    with release(old_binaries, dev) as api:
        yield api


@pytest.fixture
def new(dev):
    with release(CURRENT_BINARIES, dev) as api:
        yield api


@pytest.fixture(params=["new then old", "old then new"])
def pair(request, old, new):
    return (new, old) if request.param == "new then old" else (old, new)


def error(response):
    return response.status_code, response.json().get("code")


def verdicts(apis, key, **options):
    return [api.verify(key, **options)["code"] for api in apis]


# The actual total of a call that reserved 100 tokens: one is refunded and one is charged more.
below_and_above = pytest.mark.parametrize("total", [30, 150])


# Upgrades


def test_a_table_made_by_the_last_release_opens_whole_and_bills_each_call_once(
    old_binaries, tmp_path
):
    """Here the last release also creates the table, and has stopped before this one starts."""
    avoid_midnight()
    with dev_server(tmp_path, old_binaries / "keyward") as dev, release(old_binaries, dev) as old:
        root = old.create_group(DAY=5000, MONTH=9000)
        child = old.create_group(root, {"models": [], "inherit_models": True})
        key = old.create_key(child, allowed_models=[MODEL], **token_limits(MONTH=1000))
        paused = old.create_key(child, enabled=False)
        settled, refunded, charged = (old.reserve(key, 100) for _ in range(3))
        old.settle(key, settled, 40)
        old.report(key, 7, "counted")

        def contents(api):
            return api.list_groups(), api.list_keys(child), api.usage(root), api.totals(child)

        before = contents(old)

    with dev_server(tmp_path) as dev, release(CURRENT_BINARIES, dev) as new:
        assert contents(new) == before
        assert new.verify(paused)["code"] == "DISABLED"

        new.settle(key, settled, 40)
        new.report(key, 7, "counted")
        assert (new.usage(root), new.totals(child)) == ({"DAY": 247, "MONTH": 247}, [2, 47])

        for _ in range(2):
            new.settle(key, refunded, 30)
            new.settle(key, charged, 150)
            assert (new.usage(root), new.totals(child)) == ({"DAY": 227, "MONTH": 227}, [4, 227])

        # Exactly the rest of the key's own limit is left.
        assert new.verify(key, 1001 - 227)["code"] == "USAGE_EXCEEDED"
        assert new.verify(key, 1000 - 227)["code"] == "VALID"


# Counters


@pytest.mark.parametrize(
    ("unit", "code"),
    [("MINUTE", "RATE_LIMITED"), ("DAY", "USAGE_EXCEEDED"), ("MONTH", "USAGE_EXCEEDED")],
)
@pytest.mark.parametrize("owner", ["group", "parent", "key"])
def test_both_releases_spend_from_one_counter(pair, owner, unit, code):
    first, second = pair
    limit = {unit: 1000}
    parent = first.create_group(**limit if owner == "parent" else {})
    group = first.create_group(parent, **limit if owner == "group" else {})
    key = first.create_key(group, **token_limits(**limit) if owner == "key" else {})

    assert verdicts([first, second, first, second], key, tokens=240) == ["VALID"] * 4
    # This would fit beside either release's own calls. A rate limit has room again in 28 seconds.
    assert verdicts(pair, key, tokens=510) == [code] * 2


def test_each_release_sees_the_others_leaky_bucket(pair):
    """A report can overfill the bucket, which then outlasts the clock window."""
    first, second = pair
    key = first.create_key(first.create_group(SECOND=10))
    second.verify(key, 1)
    first.report(key, 1000, "overfills")
    time.sleep(2.1)
    assert verdicts([second, first], key, tokens=1) == ["RATE_LIMITED"] * 2


def test_a_monthly_count_survives_the_other_releases_writes_while_the_limit_is_off(pair):
    first, second = pair
    group = first.create_group(MINUTE=6000, DAY=1000, MONTH=9000)
    key = first.create_key(group)
    first.reserve(key, 100)
    first.set_limits(group, MINUTE=6000, DAY=1000)
    second.settle(key, second.reserve(key, 50), 20)
    first.set_limits(group, MINUTE=6000, DAY=1000, MONTH=9000)
    assert [api.usage(group) for api in pair] == [{"DAY": 120, "MONTH": 100}] * 2


# Reservations and reports


@below_and_above
@pytest.mark.parametrize(
    "limits",
    [{"MINUTE": 6000, "DAY": 9000}, {"MONTH": 9000}, {"MINUTE": 6000, "DAY": 9000, "MONTH": 9000}],
    ids="+".join,
)
def test_a_reservation_is_settled_once_by_the_other_release(pair, limits, total):
    first, second = pair
    root = first.create_group(**limits)
    child = first.create_group(root, DAY=1000)
    key = first.create_key(child)
    reservation = first.reserve(key, 100)
    for api in (second, first):
        api.settle(key, reservation, total)
        assert api.usage(root) == {unit: total for unit in limits if unit != "MINUTE"}
        assert api.usage(child) == api.usage(root) | {"DAY": total}
        assert api.totals(child) == [1, total]


def test_the_other_release_refunds_a_rate_limit(pair):
    first, second = pair
    key = first.create_key(first.create_group(MINUTE=1000))
    reservation = first.reserve(key, 1000)
    assert verdicts(pair, key, tokens=900) == ["RATE_LIMITED"] * 2
    second.settle(key, reservation, 50)
    assert first.verify(key, 900)["code"] == "VALID"


@below_and_above
@pytest.mark.parametrize("unit", ["DAY", "MONTH"])
@pytest.mark.parametrize("group_limits", [{}, {"DAY": 9000}], ids=["key only", "key and group"])
def test_the_other_release_settles_a_keys_own_counter(pair, group_limits, unit, total):
    first, second = pair
    group = first.create_group(**group_limits)
    key = first.create_key(group, **token_limits(MINUTE=6000, **{unit: 1000}))
    reservation = first.reserve(key, 100)
    for api in (second, first):
        api.settle(key, reservation, total)
        if group_limits:
            assert api.usage(group) == {"DAY": total}

    # Exactly the rest of the key's limit is left.
    assert verdicts(pair, key, tokens=1001 - total) == ["USAGE_EXCEEDED"] * 2
    assert first.verify(key, 1000 - total)["code"] == "VALID"


@below_and_above
def test_the_other_release_settles_a_reservation_whose_limits_were_removed(pair, total):
    first, second = pair
    root = first.create_group(MONTH=9000)
    child = first.create_group(root, DAY=1000)
    key = first.create_key(child, **token_limits(DAY=5000))
    reservation = first.reserve(key, 100)
    first.set_limits(root)
    first.update_key(key, usage_limits=None)
    for api in (second, first):
        api.settle(key, reservation, total)
        assert (api.usage(child), api.totals(child)) == ({"DAY": total}, [1, total])


def test_the_other_release_records_a_reservation_without_limits(pair):
    first, second = pair
    group = first.create_group()
    key = first.create_key(group)
    reservation = first.reserve(key, 100)
    for api in (second, first):
        api.settle(key, reservation, 30)
        assert api.totals(group) == [1, 30]


@below_and_above
@pytest.mark.parametrize("reserves", [True, False], ids=["reserved", "unreserved"])
def test_a_report_is_deduplicated_across_releases(pair, reserves, total):
    first, second = pair
    group = first.create_group(DAY=9000)
    key = first.create_key(group)
    fields = {"reservation": first.reserve(key, 100)} if reserves else {}
    for api in (first, second, first):
        api.report(key, total, "repeated", **fields)
        assert (api.usage(group), api.totals(group)) == ({"DAY": total}, [1, total])

    # A settlement also deduplicates a later report that has only its request id.
    second.report(key, total, "repeated")
    assert (first.usage(group), first.totals(group)) == ({"DAY": total}, [1, total])


def test_both_releases_list_the_same_events(old, new):
    start = datetime.now(UTC) - timedelta(seconds=1)
    group = new.create_group(DAY=9000)
    key = new.create_key(group)
    split = {"input_tokens": 31, "cached_tokens": 24, "output_tokens": 12}
    for name, api, other in [("old", old, new), ("new", new, old)]:
        reservation = other.reserve(key, 100)
        for reporter in (api, other):
            reporter.report(key, 43, f"{name} settles", reservation=reservation, **split)
            reporter.report(key, 43, f"{name} estimates", estimated=True, **split)
    assert [api.totals(group, split) for api in (old, new)] == [[124, 96, 48]] * 2
    time.sleep(EVENT_DELAY_SECONDS + 1)

    query = f"events?start_time={start:%Y-%m-%dT%H:%M:%SZ}"
    events = new.call("GET", query)["items"]
    assert [event["tokens"].pop("cacheWriteTokens") for event in events] == [0] * 4
    assert [event.pop("cost") for event in events] == [None] * 4
    assert old.call("GET", query)["items"] == events
    assert sorted((event["requestId"], event["estimated"]) for event in events) == [
        ("new estimates", True),
        ("new settles", False),
        ("old estimates", True),
        ("old settles", False),
    ]
    for event in events:
        assert (event["groupId"], event["apiKeyPrefix"]) == (group, key[:16])
        assert event["tokens"] == {"inputTokens": 31, "cachedInputTokens": 24, "outputTokens": 12}

    # A client's next page may reach the other release.
    def ids(*pages):
        return [event["idempotencyKey"] for page in pages for event in page["items"]]

    def next_page(page):
        return f"events?cursor={page['pagination']['cursor']}"

    listed = [event["idempotencyKey"] for event in events]
    for first, second in [(old, new), (new, old)]:
        for filters in ("", f"&api_keys={key[:16]}"):
            page = first.call("GET", f"{query}&limit=3{filters}")
            assert ids(page, second.call("GET", next_page(page))) == listed

    # The last release rejects the shortened cursor of a long filter, and so skips no events.
    customers = [events[0]["externalEntityId"], *(f"{number:0100}" for number in range(79))]
    long_query = f"{query}&limit=3" + "".join(f"&external_entity_ids={c}" for c in customers)
    for first in (old, new):
        page = first.call("GET", long_query)
        assert ids(page, new.call("GET", next_page(page))) == listed
    assert error(old.try_call("GET", next_page(page))) == (400, "INVALID_CURSOR")


def test_the_last_release_adds_to_a_total_with_cache_writes_and_records_none(old, new):
    group = new.create_group()
    key = new.create_key(group)
    for number, api in enumerate([old, new, old, new]):
        api.report(key, 30, str(number), input_tokens=30, cache_write_tokens=20)
    assert new.totals(group, ["input_tokens", "cache_write_tokens"]) == [120, 40]
    assert old.totals(group) == [4, 120]


def test_the_last_release_rejects_a_report_by_prefix_as_an_invalid_request(old, new):
    """The proxy retries this code, unlike `INVALID_RESERVATION`."""
    key = new.create_key(new.create_group())
    report = {"prefix": key[:16], "model": MODEL, "tokens": 30, "request_id": "by prefix"}
    report["reservation"] = new.reserve(key, 100)
    assert error(old.try_call("POST", "usage", report)) == (400, "INVALID_REQUEST")


# Groups


def test_both_releases_grow_and_edit_one_cascading_tree(pair):
    first, second = pair
    root = first.create_group(DAY=1000)
    for api, other, pool in [(second, first, 800), (first, second, 700), (second, first, 600)]:
        child = api.create_group(root, DAY=400)
        other.set_limits(child, DAY=500)
        api.set_limits(root, DAY=pool)
        assert error(other.try_create_group(root, DAY=pool + 1)) == EXCEEDS_PARENT
        assert error(other.try_set_limits(child, DAY=pool + 1)) == EXCEEDS_PARENT
        assert error(api.try_set_limits(root, DAY=499)) == EXCEEDS_PARENT

    key = first.create_key(child)
    first.reserve(key, 400)
    assert second.verify(second.create_key(root), 201)["code"] == "USAGE_EXCEEDED"


def test_the_other_release_reads_edits_and_deletes_a_group_with_a_monthly_limit(pair):
    first, second = pair
    before = first.list_groups()
    group = first.create_group(DAY=1000, MONTH=9000)
    key = first.create_key(first.create_group(group))
    created = first.get_group(group)
    assert second.get_group(group) == created
    assert second.list_groups() == first.list_groups()

    second.update_group(group, metadata={"name": "renamed"})
    edited = first.get_group(group)
    assert (edited["metadata"]["name"], edited["models"]) == ("renamed", created["models"])
    assert error(second.try_create_group(group, MONTH=9001)) == EXCEEDS_PARENT

    second.call("DELETE", f"groups/{group}")
    assert [api.list_groups() for api in pair] == [before] * 2
    assert verdicts(pair, key) == ["REVOKED"] * 2


def test_the_other_release_applies_and_keeps_inherit_models(pair):
    first, second = pair
    root = first.create_group(DAY=1000)
    child = first.create_group(root, {"models": [], "inherit_models": True})
    key = first.create_key(child)
    second.update_group(child, metadata={"name": "renamed"})
    second.update_group(root, models=[*models(DAY=1000), {"slug": OTHER_MODEL}])

    assert first.get_group(child)["inherit_models"] is True
    assert second.get_group(child) == first.get_group(child)
    for model in (MODEL, OTHER_MODEL):
        assert verdicts(pair, key, model=model) == ["VALID"] * 2
    assert second.usage(root) == {"DAY": 20}


def test_the_other_release_enforces_a_paused_group_and_a_dropped_model(pair):
    first, second = pair
    root = first.create_group(DAY=1000)
    key = first.create_key(first.create_group(root))

    first.update_group(root, enabled=False)
    assert verdicts(pair, key) == ["DISABLED"] * 2
    second.update_group(root, enabled=True)
    assert verdicts(pair, key) == ["VALID"] * 2

    first.update_group(root, models=[{"slug": OTHER_MODEL}])
    second.update_group(root, metadata={"name": "renamed"})
    assert verdicts(pair, key) == ["MODEL_NOT_ALLOWED"] * 2


def test_the_last_releases_update_makes_an_expected_revision_stale(old, new):
    group = new.create_group()
    change = {"enabled": False, "expected_revision": new.call("GET", f"groups/{group}")["revision"]}
    old.update_group(group, metadata={"name": "renamed"})
    assert error(new.try_call("PATCH", f"groups/{group}", change)) == (409, "REVISION_MISMATCH")


def test_an_external_id_is_unique_across_releases(pair):
    first, second = pair
    fields = {"metadata": {"external_entity_id": "acme"}}
    group = first.create_group(fields=fields)
    assert second.try_create_group(fields=fields).json()["code"] == "EXTERNAL_ID_TAKEN"
    first.call("DELETE", f"groups/{group}")
    assert second.create_group(fields=fields) != group


# Keys

# Each restriction, and the verdict that it gives on a call for 600 tokens of `MODEL`.
RESTRICTIONS = {
    "allowed_models": ([OTHER_MODEL], "MODEL_NOT_ALLOWED"),
    "rate_limits": (token_limits(MINUTE=500)["rate_limits"], "RATE_LIMITED"),
    "usage_limits": (token_limits(MONTH=500)["usage_limits"], "USAGE_EXCEEDED"),
}


@pytest.mark.parametrize("field", RESTRICTIONS)
def test_the_other_release_enforces_and_keeps_a_keys_restriction(pair, field):
    first, second = pair
    value, code = RESTRICTIONS[field]
    group = first.create_group(fields={"models": [*models(DAY=9000), {"slug": OTHER_MODEL}]})
    created, patched = first.create_key(group, **{field: value}), second.create_key(group)
    first.update_key(patched, **{field: value})

    for key in (created, patched):
        second.update_key(key, name="renamed")
        assert first.get_key(key)[field] == value
        assert second.get_key(key) == first.get_key(key)
        assert verdicts(pair, key, tokens=600) == [code] * 2

        second.update_key(key, **{field: None})
        assert verdicts(pair, key, tokens=600) == ["VALID"] * 2
    assert second.usage(group) == {"DAY": 2400}


def test_the_other_release_lists_pauses_moves_and_revokes_a_key_that_has_been_used(pair):
    first, second = pair
    group, destination = first.create_group(DAY=1000), first.create_group(DAY=1000)
    key = first.create_key(group, name="used", expires_at="2040-01-31T00:00:00Z")
    # A call abandons the write of `last_used_at` after 100 ms, and the next call retries it.
    for _ in range(20):
        first.reserve(key, 1)
    assert second.get_key(key)["last_used_at"]
    [listed] = second.list_keys(group)
    assert (listed["name"], listed["expires_at"]) == ("used", "2040-01-31T00:00:00Z")

    assert second.verify(key)["code"] == "VALID"
    second.update_key(key, enabled=False)
    assert verdicts(pair, key) == ["DISABLED"] * 2
    second.update_key(key, enabled=True, group_id=destination)
    assert first.verify(key)["group_id"] == destination
    second.call("POST", "api_keys/revoke", {"prefix": key[:16]})
    assert verdicts(pair, key) == ["REVOKED"] * 2


# Prices, budgets and plans

PRICES = [{"slug": MODEL, "input_per_million": "1000", "output_per_million": "2000"}]
BUDGETS = [{"unit": "TOTAL", "amount": "5"}]


@pytest.mark.parametrize("mode", ["CASCADING", "INDEPENDENT"])
@pytest.mark.parametrize(("field", "value"), [("prices", PRICES), ("budgets", BUDGETS)])
def test_the_last_release_refuses_a_tree_while_it_has_prices_or_budgets(
    old, new, field, value, mode
):
    lineage = [None]
    for _ in range(3):
        hierarchy = {"limit_enforcement": mode, "parent_group_id": lineage[-1]}
        lineage.append(new.create_group(fields={"hierarchy": hierarchy}))
    root, keys = lineage[1], [new.create_key(group) for group in lineage[1:]]
    unrelated = new.create_key(new.create_group())
    # The last release has read these groups before they change.
    assert [old.verify(key)["code"] for key in keys] == ["VALID"] * 3

    new.update_group(root, **{field: value})
    for key in keys:
        report = {"key": key, "model": MODEL, "tokens": 30, "request_id": "free"}
        assert old.try_verify(key).status_code == 503
        assert old.try_call("POST", "usage", report).status_code == 503
    assert old.try_call("PATCH", f"groups/{root}", {"models": models()}).status_code == 503
    assert new.get_group(root)[field] == value
    assert new.totals(root) == [0, 0]
    assert old.verify(unrelated)["code"] == "VALID"

    new.update_group(root, **{field: []})
    assert [old.verify(key)["code"] for key in keys] == ["VALID"] * 3


def test_the_last_release_refuses_a_tree_until_its_plan_is_copied_into_it(old, new):
    blocked = [
        {"slug": MODEL, "usage_limits": [{"type": "REQUEST", "unit": "DAY", "threshold": 0}]}
    ]
    plan, group = new.create_group(fields={"models": blocked}), new.create_group()
    team = new.create_group(fields={"hierarchy": {"parent_group_id": group}})
    keys = [new.create_key(group), new.create_key(team)]

    # Without the plan, the group's own entry for the model would be unlimited.
    for plan_group_id in (plan, None):
        new.update_group(group, plan_group_id=plan_group_id)
        assert [old.try_verify(key).status_code for key in keys] == [503] * 2
        assert old.try_call("PATCH", f"groups/{group}", {"enabled": True}).status_code == 503

    new.update_group(group, models=blocked)
    assert [old.verify(key)["code"] for key in keys] == ["USAGE_EXCEEDED"] * 2


def test_the_last_release_refuses_a_key_while_it_has_budgets(old, new):
    group = new.create_group()
    created, patched = new.create_key(group, budgets=BUDGETS), old.create_key(group)
    new.update_key(patched, budgets=BUDGETS)
    assert old.verify(new.create_key(group))["code"] == "VALID"

    for key in (created, patched):
        assert old.try_verify(key).status_code == 503
        rename = old.try_call("PATCH", f"api_keys?prefix={key[:16]}", {"name": "renamed"})
        assert rename.status_code == 503
        assert new.get_key(key)["budgets"] == BUDGETS

        new.update_key(key, budgets=[])
        assert old.verify(key)["code"] == "VALID"


def test_the_last_release_rejects_a_priced_reservation(old, new):
    group = new.create_group(fields={"prices": PRICES})
    key = new.create_key(group)
    report = {"key": key, "model": MODEL, "tokens": 30, "request_id": "priced"}
    report |= {"input_tokens": 20, "output_tokens": 10, "reservation": new.reserve(key, 100)}
    # It does so even once it can read the group.
    for prices in (PRICES, []):
        new.update_group(group, prices=prices)
        response = old.try_call("POST", "usage", report)
        assert error(response) == (400, "INVALID_REQUEST") and "reservation" in response.text
    assert new.totals(group) == [0, 0]

    new.call("POST", "usage", report)
    assert (new.totals(group), new.cost(group)) == ([1, 30], Decimal("0.04"))


def test_a_total_counts_the_last_releases_calls_as_unpriced(old_binaries, dev, old, new):
    group = new.create_group()
    key = new.create_key(group)
    split = {"input_tokens": 20, "output_tokens": 10}

    # Each instance adds to a random one of 16 rows, so start more until the releases share one.
    for calls in range(1, 50):
        for binaries, prices in [(CURRENT_BINARIES, PRICES), (old_binaries, [])]:
            new.update_group(group, prices=prices)
            with release(binaries, dev) as api:
                api.report(key, 30, f"{calls} {bool(prices)}", **split)
        rows = new.todays_totals(group)
        if any(0 < row["unpriced_requests"] < row["requests"] for row in rows):
            break
    else:
        pytest.fail(f"no row has calls of both releases: {rows}")

    for row in rows:
        priced = row["requests"] - row["unpriced_requests"]
        assert Decimal(row["cost"]) == priced * Decimal("0.04")
    assert new.totals(group, ["requests", "unpriced_requests"]) == [2 * calls, calls]
    assert old.totals(group) == [2 * calls, 60 * calls]


@pytest.mark.parametrize(
    "command",
    [
        "group create acct_7 --model lab/model --budget total=5",
        "group update {group} --name renamed --budget total=5",
        "group create acct_7 --plan sample",
        "group update {group} --name renamed --plan sample",
        "key create --group {group} --budget total=5",
        "key update {prefix} --name renamed --budget total=5",
        "price set lab/model --group {group} --input 1 --output 2",
    ],
)
def test_the_cli_sends_no_budget_price_or_plan_that_the_last_release_would_ignore(old, command):
    group = old.create_group()
    arguments = command.format(group=group, prefix=old.create_key(group)[:16]).split()
    methods = set()

    def respond(request, body):
        methods.add(request.command)
        return old.invoke(request, body)

    with serving(respond) as url:
        environment = os.environ | {"KEYWARD_URL": url}
        done = subprocess.run([CLI, *arguments], env=environment, capture_output=True, text=True)
    assert done.returncode == 1 and "older release" in done.stderr, done.stderr
    assert methods == {"GET"}


# Proxies

USAGE = {"prompt_tokens": 31, "completion_tokens": 12}
USAGE |= {"prompt_tokens_details": {"cached_tokens": 24}}


def model_server(_request, body):
    if json.loads(body)["stream"]:
        choice = {"index": 0, "delta": {"content": "Hi"}, "finish_reason": "stop"}
        events = [json.dumps({"choices": [choice]}), json.dumps({"choices": [], "usage": USAGE})]
        stream = "".join(f"data: {event}\n\n" for event in [*events, "[DONE]"])
        return 200, {"content-type": "text/event-stream"}, stream.encode()
    choice = {"index": 0, "message": {"content": "Hi"}, "finish_reason": "stop"}
    completion = json.dumps({"choices": [choice], "usage": USAGE})
    return 200, {"content-type": "application/json"}, completion.encode()


def chat(url, key, model=MODEL, stream=False):
    messages = [{"role": "user", "content": "Hello"}]
    body = {"model": model, "messages": messages, "max_tokens": 100, "stream": stream}
    headers = {"Authorization": f"Bearer {key}"}
    return httpx.post(f"{url}/v1/chat/completions", json=body, headers=headers, timeout=30)


@pytest.fixture(scope="module")
def upstream():
    with serving(model_server) as url:
        yield url


@pytest.mark.parametrize("route", ["other", "verify by other", "report to other"])
def test_a_proxy_meters_calls_through_the_other_releases_function(pair, upstream, route):
    """While a deploy rolls out, a call's verify and its report may reach different releases."""
    own, other = pair
    verifier = own if route == "report to other" else other
    reporter = own if route == "verify by other" else other
    root = other.create_group(MINUTE=6000, DAY=9000, MONTH=9000)
    child = other.create_group(root, {"models": [], "inherit_models": True})
    key = other.create_key(child, allowed_models=[MODEL], **token_limits(MINUTE=5000, MONTH=8000))

    with proxy(own, upstream, verifier, reporter) as url:
        for stream in (False, True):
            response = chat(url, key, stream=stream)
            assert response.status_code == 200 and '"Hi"' in response.text, response.text
            assert response.headers["x-ratelimit-limit-tokens"] == "5000"
        listed = httpx.get(f"{url}/v1/models", headers={"X-Api-Key": key}, timeout=30)
        assert [model["id"] for model in listed.json()["data"]] == [MODEL]

    fields = ["requests", "estimated_requests", "input_tokens", "cached_tokens", "output_tokens"]
    for api in pair:
        assert api.usage(root) == {"DAY": 86, "MONTH": 86}
        assert api.totals(child, fields) == [2, 0, 62, 48, 24]


def test_a_proxy_understands_the_other_releases_refusals(pair, upstream):
    own, other = pair
    group = other.create_group()
    revoked = other.create_key(group)
    other.call("POST", "api_keys/revoke", {"prefix": revoked[:16]})
    cases = [
        ("sk-" + "0" * 48, MODEL, 401, "NOT_FOUND"),
        (revoked, MODEL, 401, "REVOKED"),
        (other.create_key(group, enabled=False), MODEL, 403, "DISABLED"),
        (other.create_key(group), OTHER_MODEL, 403, "MODEL_NOT_ALLOWED"),
    ]
    codes = {"MINUTE": "RATE_LIMITED", "DAY": "USAGE_EXCEEDED", "MONTH": "USAGE_EXCEEDED"}
    for unit, code in codes.items():
        limited_by_group = other.create_key(other.create_group(**{unit: 150}))
        limited_by_key = other.create_key(group, **token_limits(**{unit: 150}))
        for key in (limited_by_group, limited_by_key):
            other.reserve(key, 150)
            cases.append((key, MODEL, 429, code))

    with proxy(own, upstream, other, other) as url:
        for key, model, status, code in cases:
            response = chat(url, key, model)
            assert (response.status_code, response.json()["error"]["code"]) == (status, code)
            assert ("retry-after" in response.headers) == (status == 429)


def test_the_last_releases_proxy_is_charged_and_stopped_at_a_budget(old, new, upstream):
    # Each call has 31 input and 12 output tokens, and costs 0.055.
    budgets = [{"unit": "TOTAL", "amount": "0.1"}]
    group = new.create_group(fields={"prices": PRICES, "budgets": budgets})
    key = new.create_key(group)

    def call(**options):
        """Uses a proxy of its own, whose exit settles the call."""
        with proxy(old, upstream, new, new) as url:
            return chat(url, key, **options)

    for stream, spent in [(False, "0.055"), (True, "0.11")]:
        response = call(stream=stream)
        assert response.status_code == 200 and '"Hi"' in response.text, response.text
        assert new.budget(group) == (spent, "0")

    # That proxy has no 402.
    response = call()
    assert (response.status_code, response.json()["error"]["code"]) == (429, "USAGE_EXCEEDED")
    assert response.headers["x-should-retry"] == "false"

    new.call("POST", "credits", {"id": "payment", "group_id": group, "amount": "1"})
    assert call().status_code == 200
    assert (new.budget(group), new.cost(group)) == (("0.165", "0"), Decimal("0.165"))
    assert new.totals(group, ["requests", "estimated_requests", "unpriced_requests"]) == [3, 0, 0]
