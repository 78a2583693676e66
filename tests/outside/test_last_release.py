"""During a deploy and after a rollback, the last release (`old`) shares a table with this (`new`).

A case asks for both, or for `either` to run once in each direction.
"""

import time

import pytest

from last_release import MODEL, THIS_FUNCTION, last_function, ok, release

DAY_SECONDS = 24 * 60 * 60


@pytest.fixture(scope="session")
def old_function():
    return last_function()


@pytest.fixture
def old(old_function, dev):
    # The functions use the real clock, and a day's count would reset in the middle of a case.
    if (until_midnight := -time.time() % DAY_SECONDS) < 30:
        time.sleep(until_midnight)
    with release(old_function, dev) as api:
        yield api


@pytest.fixture
def new(dev):
    with release(THIS_FUNCTION, dev) as api:
        yield api


@pytest.fixture(params=["new then old", "old then new"])
def either(request, old, new):
    return (new, old) if request.param == "new then old" else (old, new)


def error(reply):
    return reply.status_code, reply.json().get("code")


UNAVAILABLE = (503, "STORAGE_UNAVAILABLE")
EXCEEDS_PARENT = (400, "EXCEEDS_PARENT_LIMIT")

# True totals of a call that reserved 100.
down_and_up = pytest.mark.parametrize("total", [30, 150])


@down_and_up
def test_a_reservation_is_settled_once_by_the_other_release(either, total):
    first, second = either
    root = first.create(MINUTE=6000, DAY=9000)
    child = first.create(root, DAY=1000)
    key = first.mint(child)
    reservation = first.reserve(key, 100)
    for api in (second, first):
        api.settle(key, reservation, total)
        assert [api.used(root), api.used(child)] == [{"DAY": total}] * 2


@down_and_up
@pytest.mark.parametrize("others", [{}, {"MINUTE": 6000, "DAY": 9000}], ids=["alone", "beside"])
def test_old_leaves_a_monthly_reservation_to_be_retried(old, new, others, total):
    """A 400 is never retried, so it would lose the report."""
    root = new.create(MONTH=9000, **others)
    key = new.mint(new.create(root))
    reservation = new.reserve(key, 100)
    assert error(old.try_settle(key, reservation, total)) == UNAVAILABLE
    new.settle(key, reservation, total)
    assert set(new.used(root).values()) == {total}


@down_and_up
@pytest.mark.parametrize("others", [{}, {"MINUTE": 6000, "DAY": 9000}], ids=["alone", "beside"])
def test_old_settles_a_monthly_reservation_once_the_limit_is_removed(old, new, others, total):
    root = new.create(MONTH=9000, **others)
    child = new.create(root, DAY=1000)
    key = new.mint(child)
    reservation = new.reserve(key, 100)
    new.set_limits(root, **others)
    old.settle(key, reservation, total)
    assert old.used(child) == {"DAY": total}

    # Old knows nothing of months, so that count stays at what was reserved.
    new.set_limits(root, MONTH=9000, **others)
    assert new.used(root) == {"MONTH": 100} | ({"DAY": total} if others else {})


@down_and_up
@pytest.mark.parametrize("reserves", [True, False], ids=["reserved", "unreserved"])
def test_a_call_is_recorded_only_if_new_is_the_first_to_count_it(old, new, reserves, total):
    group = new.create(DAY=9000)
    key = new.mint(group)

    def report_of(request_id):
        report = {"key": key, "model": MODEL, "tokens": total, "request_id": request_id}
        return report | ({"reservation": new.reserve(key, 100)} if reserves else {})

    report = report_of("counted by old")
    for api in (old, new):
        ok(api.try_call("POST", "usage", report))
        assert (new.used(group), new.recorded(group)) == ({"DAY": total}, [0, 0])

    report = report_of("counted by new")
    for api in (new, old, new):
        ok(api.try_call("POST", "usage", report))
        assert (new.used(group), new.recorded(group)) == ({"DAY": 2 * total}, [1, total])


def test_old_refuses_a_group_exactly_while_a_monthly_limit_is_over_it(old, new):
    root, bystander = new.create(DAY=1000), new.create(DAY=1000)
    child = new.create(root)
    keys = [new.mint(root), new.mint(child)]
    assert [ok(old.try_spend(key, 10))["code"] for key in keys] == ["VALID"] * 2

    new.set_limits(root, DAY=1000, MONTH=9000)
    refused = [old.try_spend(key, 10) for key in keys]
    refused += [old.try_call("GET", f"groups/{group}") for group in (root, child)]
    refused += [old.try_set_limits(root, DAY=500), old.try_create(root)]
    assert [error(reply) for reply in refused] == [UNAVAILABLE] * 6
    assert ok(old.try_spend(new.mint(bystander), 10))["code"] == "VALID"

    new.set_limits(root, DAY=1000)
    assert [ok(old.try_spend(key, 10))["code"] for key in keys] == ["VALID"] * 2
    assert old.used(root) == {"DAY": 40}


def test_old_keeps_the_months_count_when_it_writes_the_counter(old, new):
    group = new.create(MINUTE=6000, DAY=1000, MONTH=9000)
    key = new.mint(group)
    new.reserve(key, 100)
    new.set_limits(group, MINUTE=6000, DAY=1000)
    old.settle(key, old.reserve(key, 50), 20)
    new.set_limits(group, MINUTE=6000, DAY=1000, MONTH=9000)
    assert new.used(group) == {"DAY": 120, "MONTH": 100}


def test_old_lists_groups_once_one_with_a_monthly_limit_is_deleted(old, new):
    before = old.groups()
    group = new.create(MONTH=9000)
    key = new.mint(group)
    assert error(old.try_call("GET", "groups")) == UNAVAILABLE
    ok(new.try_call("DELETE", f"groups/{group}"))
    assert old.groups() == before
    assert ok(old.try_spend(key, 10))["code"] == "REVOKED"


def test_both_releases_grow_and_edit_one_cascading_tree(either):
    first, second = either
    root = first.create(DAY=1000)
    for api, other, pool in [(second, first, 800), (first, second, 700), (second, first, 600)]:
        child = api.create(root, DAY=400)
        other.set_limits(child, DAY=500)
        api.set_limits(root, DAY=pool)
        assert error(other.try_create(root, DAY=pool + 1)) == EXCEEDS_PARENT
        assert error(other.try_set_limits(child, DAY=pool + 1)) == EXCEEDS_PARENT
        assert error(api.try_set_limits(root, DAY=499)) == EXCEEDS_PARENT

    key = first.mint(child)
    first.reserve(key, 400)
    assert ok(second.try_spend(second.mint(root), 201))["code"] == "USAGE_EXCEEDED"


RESTRICTIONS = {
    "allowed_models": [MODEL],
    "rate_limits": [{"type": "TOKEN", "unit": "MINUTE", "threshold": 6000}],
    "usage_limits": [{"type": "TOKEN", "unit": "DAY", "threshold": 5000}],
}


@pytest.mark.parametrize("field", RESTRICTIONS)
def test_old_refuses_a_key_exactly_while_it_is_restricted(old, new, field):
    group = new.create(DAY=1000)
    restriction = {field: RESTRICTIONS[field]}
    minted, patched, bystander = new.mint(group, **restriction), old.mint(group), old.mint(group)
    assert ok(old.try_spend(patched, 10))["code"] == "VALID"
    new.update_key(patched, **restriction)

    for key in (minted, patched):
        # An edit by old would write the key back without what it does not know.
        refused = [old.try_spend(key, 10), old.try_key("PATCH", key, {"name": "renamed"})]
        assert [error(reply) for reply in refused] == [UNAVAILABLE] * 2
        assert ok(new.try_key("GET", key))[field] == RESTRICTIONS[field]
    assert ok(old.try_spend(bystander, 10))["code"] == "VALID"

    for key in (minted, patched):
        new.update_key(key, **{field: None})
        assert ok(old.try_spend(key, 10))["code"] == "VALID"
    assert old.used(group) == {"DAY": 40}


@down_and_up
@pytest.mark.parametrize("field", ["rate_limits", "usage_limits"])
@pytest.mark.parametrize("of_group", [{}, {"DAY": 9000}], ids=["alone", "beside"])
def test_old_never_rejects_a_reservation_of_a_keys_own_counter(old, new, of_group, field, total):
    group = new.create(**of_group)
    key = new.mint(group, **{field: RESTRICTIONS[field]})
    in_force, cleared = new.reserve(key, 100), new.reserve(key, 100)

    assert error(old.try_settle(key, in_force, total)) == UNAVAILABLE
    new.settle(key, in_force, total)

    new.update_key(key, **{field: None})
    for api in (old, new):
        api.settle(key, cleared, total)
        if of_group:
            assert api.used(group) == {"DAY": 2 * total}


def test_old_serves_and_edits_a_key_that_has_a_time_of_last_use(old, new):
    key = new.mint(new.create(DAY=1000))
    # A call gives up on that write after 100 ms, and the next tries again.
    for _ in range(20):
        new.reserve(key, 1)
    assert ok(new.try_key("GET", key))["last_used_at"]

    assert ok(old.try_spend(key, 10))["code"] == "VALID"
    old.update_key(key, enabled=False)
    assert [ok(api.try_spend(key, 10))["code"] for api in (old, new)] == ["DISABLED"] * 2
