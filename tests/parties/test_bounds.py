"""The key cache and the budget."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from silentwood import InputError, RefusedError
from silentwood.parties.server.budget import Budget
from silentwood.parties.server.key_cache import KeyCache


def upload(cache, owner, digest, size=10):
    cache.release(cache.fill(cache.reserve(owner, size + 2), digest, (), size))


def holds(cache, owner, digest):
    entry = cache.borrow(owner, digest)
    if entry is not None:
        cache.release(entry)
    return entry is not None


def test_the_least_recently_used_keys_go_first():
    cache = KeyCache(32)
    for digest in (b"1", b"2", b"3"):
        upload(cache, "", digest)
    assert holds(cache, "", b"1")
    upload(cache, "", b"4")
    assert [holds(cache, "", digest) for digest in (b"1", b"2", b"3", b"4")] == [True, False, True, True]


def test_a_flood_of_uploads_evicts_its_own_keys():
    cache = KeyCache(42)
    upload(cache, "honest", b"h")
    for number in range(20):
        upload(cache, "greedy", bytes([number]))
    with pytest.raises(RefusedError, match="memory for keys"):
        for _ in range(20):
            cache.reserve("greedy", 12)
    assert holds(cache, "honest", b"h")


@given(
    st.lists(
        st.tuples(st.sampled_from(["reserve", "borrow", "fill", "release"]), st.integers(0, 5)), max_size=60
    )
)
def test_the_bound_holds_and_keys_in_use_stay(steps):
    cache, held = KeyCache(45), []
    for step, number in steps:
        owner, digest = "ab"[number % 2], bytes([number])
        if step == "reserve":
            with suppress(RefusedError):
                held.append(cache.reserve(owner, 8 + 3 * number))
        elif step == "borrow":
            held += filter(None, [cache.borrow(owner, digest)])
        elif held:
            entry = held.pop(number % len(held))
            if step == "fill" and not entry.digest:
                held.append(cache.fill(entry, digest, (), entry.size - 3))
            else:
                cache.release(entry)
        assert cache.used <= 45
        assert all(holds(cache, entry.owner, entry.digest) for entry in held if entry.digest)
    for entry in held:
        cache.release(entry)
    cache.reserve("a", 45 - sum(entry.size for entry in cache._entries.values() if entry.owner == "b"))


def test_a_large_set_makes_room_among_small_ones_but_not_at_a_smaller_holders_cost():
    cache = KeyCache(50)
    upload(cache, "modest", b"m")
    for digest in (b"1", b"2", b"3"):
        upload(cache, "a", digest)
    upload(cache, "a", b"large", 28)
    assert [holds(cache, "a", digest) for digest in (b"1", b"2", b"3")] == [False, False, True]
    assert holds(cache, "modest", b"m") and (cache.used, cache.evictions) == (48, 2)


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
