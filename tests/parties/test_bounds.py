"""The key cache and the budget."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from silentwood import InputError, RefusedError
from silentwood.parties.server.budget import Budget
from silentwood.parties.server.key_cache import KeyCache


def upload(cache, owner, digest):
    cache.release(cache.fill(cache.reserve(owner), digest, ()))


def holds(cache, owner, digest):
    entry = cache.borrow(owner, digest)
    if entry is not None:
        cache.release(entry)
    return entry is not None


def test_the_least_recently_used_keys_go_first():
    cache = KeyCache(32, 10, 2)
    for digest in (b"1", b"2", b"3"):
        upload(cache, "", digest)
    assert holds(cache, "", b"1")
    upload(cache, "", b"4")
    assert [holds(cache, "", digest) for digest in (b"1", b"2", b"3", b"4")] == [True, False, True, True]


def test_a_flood_of_uploads_evicts_its_own_keys():
    cache = KeyCache(42, 10, 2)
    upload(cache, "honest", b"h")
    for number in range(20):
        upload(cache, "greedy", bytes([number]))
    with pytest.raises(RefusedError, match="memory for keys"):
        for _ in range(20):
            cache.reserve("greedy")
    assert holds(cache, "honest", b"h")


@given(
    st.lists(
        st.tuples(st.sampled_from(["reserve", "borrow", "fill", "release"]), st.integers(0, 5)), max_size=60
    )
)
def test_the_bound_holds_and_keys_in_use_stay(steps):
    cache, held = KeyCache(45, 10, 3), []
    for step, number in steps:
        owner, digest = "ab"[number % 2], bytes([number])
        if step == "reserve":
            with suppress(RefusedError):
                held.append(cache.reserve(owner))
        elif step == "borrow":
            held += filter(None, [cache.borrow(owner, digest)])
        elif held:
            entry = held.pop(number % len(held))
            if step == "fill" and not entry.digest:
                held.append(cache.fill(entry, digest, ()))
            else:
                cache.release(entry)
        assert cache.used <= 45
        assert all(holds(cache, entry.owner, entry.digest) for entry in held if entry.digest)
    for entry in held:
        cache.release(entry)
    assert cache.used == 10 * len(cache)


def test_a_budget_slides_and_is_each_clients_own():
    now = 0
    budget = Budget(2, 60, lambda: now)
    budget.spend("a")
    now = 40
    budget.spend("a")
    budget.spend("b")
    with pytest.raises(RefusedError, match="try again in 20 s"):
        budget.spend("a")
    now = 60
    budget.spend("a")
    with pytest.raises(RefusedError, match="try again in 40 s"):
        budget.check("a")
    with pytest.raises(InputError):
        Budget(0, 60)
