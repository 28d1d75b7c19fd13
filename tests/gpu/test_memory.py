from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from silentwood.errors import BackendError
from silentwood.fhe.backends.rns.gpu.memory import Arena, Buffer

WORDS = 1 << 17


def assert_apart(buffers):
    spans = sorted((buffer.address, buffer.address + max(1, buffer.shape[2])) for buffer in buffers)
    assert all(end <= start for (_, end), (start, _) in pairwise([(0, 1), *spans, (WORDS, 0)]))
    assert all(start % 32 == 0 for start, _ in spans)


def assert_all_free(arena):
    assert Buffer(arena, (1, 1, WORDS - 32)).address == 32


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 3000))))
def test_buffers_never_overlap_and_all_words_come_back(steps):
    arena, held = Arena(WORDS), {}
    for name, words in steps:
        held[name] = Buffer(arena, (1, 1, words))
        assert_apart(held.values())
    held.clear()
    assert_all_free(arena)


def test_threads_share_an_arena():
    arena = Arena(WORDS)

    def churn(seed):
        held = {}
        for step in range(2000):
            held[step % 7] = Buffer(arena, (1, 1, (seed + 37 * step) % 500))
        return list(held.values())

    with ThreadPoolExecutor(4) as pool:
        assert_apart([buffer for held in pool.map(churn, range(4)) for buffer in held])
    assert_all_free(arena)


def test_running_out_names_the_size_and_the_fix():
    arena = Arena(WORDS)
    held = Buffer(arena, (1, 1, WORDS // 2))
    with pytest.raises(BackendError, match=r"^the 1 MiB of GPU memory .* raise SILENTWOOD_GPU_MIB.*$"):
        Buffer(arena, held.shape)
    del held
    assert_all_free(arena)


def test_buffers_in_a_cycle_are_collected_before_giving_up():
    arena = Arena(WORDS)
    cycle = [Buffer(arena, (1, 1, WORDS // 2))]
    cycle.append(cycle)
    del cycle
    assert_all_free(arena)
