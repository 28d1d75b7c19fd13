import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from silentwood.circuits.paper.codes import CODE_LENGTHS, WEIGHT, code_words, cover, point
from silentwood.circuits.paper.lanes import Lanes, repetition_for
from silentwood.circuits.paper.rotations import Rotator


@pytest.mark.parametrize("bits", [16, 32])
def test_a_code_is_the_shortest_that_holds_every_key(bits):
    length = CODE_LENGTHS[bits]
    assert math.comb(length - 1, WEIGHT) < 1 << bits <= math.comb(length, WEIGHT)


@pytest.mark.parametrize("bits", [16, 32])
def test_the_top_keys_have_distinct_words_of_constant_weight(bits):
    words = code_words(np.arange((1 << bits) - (1 << 16), 1 << bits))
    assert (np.diff(words) > 0).all()
    assert words.min() == 0
    assert words.max() == CODE_LENGTHS[bits] - 1
    assert len(np.unique((np.uint64(1) << words.astype(np.uint64)).sum(axis=1))) == 1 << 16


@given(st.sampled_from([16, 32]), st.data())
def test_a_point_meets_a_cover_once_if_it_is_above_the_cut(bits, data):
    top = (1 << bits) - 1
    cut = data.draw(st.integers(0, top))
    keys = np.clip([0, cut - 1, cut, cut + 1, top, *(cut ^ (1 << bit) for bit in range(bits))], 0, top)
    words, present = cover(np.array([cut]), bits)
    meetings = ((point(keys, bits) == words).all(axis=2) & present).sum(axis=1)
    np.testing.assert_array_equal(meetings, keys > cut)


@pytest.mark.parametrize(
    ("cuts", "features", "bits", "expected"),
    [
        (0, 5, 32, 1),
        (1, 5, 32, 1),
        (3, 5, 32, 4),
        (4, 5, 32, 4),
        (99, 57, 32, 8),
        (99, 57, 16, 16),
        (9, 600, 32, 1),
    ],
)
def test_repetition_is_a_power_of_two_that_fits(cuts, features, bits, expected):
    assert repetition_for(cuts, features, bits, 16384) == expected


@pytest.mark.parametrize(("bits", "plain", "compressed"), [(16, 19, 3), (32, 64, 8)])
def test_compression_sends_each_bit_once(bits, plain, compressed):
    keys = np.arange(57) * 1000
    repeated, once = (np.array(Lanes(16384, bits, 57, 8, flag).encode(keys)) for flag in (False, True))
    assert (len(repeated), len(once)) == (plain, compressed)
    assert repeated.sum() == 8 * once.sum() == 8 * 57 * bits * WEIGHT


@pytest.mark.parametrize(("signed", "longest"), [(True, 5), (False, 9)])
@pytest.mark.parametrize("unit", [1, 32])
def test_every_offset_has_a_short_route_through_the_keys(signed, longest, unit):
    rotator = Rotator(512, signed)
    keys = {step % 512 for step in rotator.steps(unit)}
    for offset in range(-512, 512, unit):
        route = rotator.route(offset)
        assert (sum(route) - offset) % 512 == 0
        assert {step % 512 for step in route} <= keys
        assert len(route) <= longest
