"""The kernels in the simulator, with every access watched. `test_simulator.py` runs this."""

import pytest
from numba import cuda, int64

from silentwood.fhe.backends.rns.gpu.card import Geometry
from silentwood.fhe.backends.rns.gpu.compiling import my_entries
from support.cards import KernelFault, WatchedCard
from support.twins import LARGEST, Pair, Twins, ring_of


class TestTwins(Twins):
    @pytest.fixture(scope="class")
    @classmethod
    def card(cls):
        """Nothing divides evenly, every loop strides, and a transform takes two unequal passes."""
        return WatchedCard(Geometry(threads=3, blocks=2, tile_bits=6))


@pytest.mark.parametrize(("degree", "geometry"), [(16384, Geometry()), (32768, Geometry(threads=2))])
def test_the_transform_at_full_size(degree, geometry):
    pair = Pair(WatchedCard(geometry), ring_of(degree, 2))
    coefficients = pair.residues(1, [0])
    coefficients[..., ::3] = LARGEST
    pair.agree_on_transforms(coefficients)


def lacks_a_barrier(memory, out):
    tile = cuda.shared.array(2, int64)
    tile[cuda.threadIdx.x] = 1
    cuda.syncthreads()
    tile[cuda.threadIdx.x] = tile[1 - cuda.threadIdx.x]


def trusts_a_barrier_across_blocks(memory, out):
    memory[out + cuda.grid(1)] = 1
    cuda.syncthreads()
    memory[out + cuda.grid(1)] += memory[out + cuda.threadIdx.x] if cuda.blockIdx.x else 0


def runs_past_the_end(memory, out):
    for at in my_entries(5):
        memory[out + at] = 0


def reads_too_soon(memory, out):
    memory[out + cuda.grid(1)] += 1


@pytest.mark.parametrize(
    ("kernel", "fault"),
    [
        (lacks_a_barrier, "race"),
        (trusts_a_barrier_across_blocks, "race"),
        (runs_past_the_end, "outside"),
        (reads_too_soon, "never written"),
    ],
)
def test_the_watch_catches_a_faulty_kernel(kernel, fault):
    card = WatchedCard(Geometry(threads=2))
    card.install(kernel)
    with pytest.raises(KernelFault, match=fault):
        card.launch(kernel, (2, 1, 1), card.empty(1, 1, 4))
