"""The four circuits of the paper's ablation, their parameter sets, and the level of each step.

Levels are constants because the client cuts its keys to them. Each is the lowest that leaves a large
forest room for flooding, and the planner checks that again for every model.
"""

from dataclasses import dataclass
from typing import NamedTuple

from silentwood.fhe.parameters import Parameters, ntt_primes

PAPER_PATHS = Parameters("paper_paths", 16384, 65537, ntt_primes(16384, 7))
PAPER_SCORES = Parameters("paper_scores", 16384, 1 << 39, ntt_primes(16384, 4))

# One round must carry the scores through every multiplication, each of which then costs a whole prime.
BASELINE = Parameters("baseline", 32768, ntt_primes(32768, 1, below=1 << 36)[0], ntt_primes(32768, 14))


class Levels(NamedTuple):
    """Where code words are matched, where the three products of the equality test are taken, and where
    the results are rotated into place."""

    match: int
    products: tuple[int, int, int]
    extract: int


SUM_PATH_LEVELS = Levels(match=5, products=(5, 4, 4), extract=3)
SHUFFLE_LEVEL = 2

# MultiplyPath weights a path's product by its leaf at this level, after a tree of at most so many layers.
LEAF_LEVEL = 4
MAX_LAYERS = 5


def multiply_path_levels(layers: int) -> Levels:
    extract = LEAF_LEVEL + layers
    return Levels(match=extract + 4, products=(extract + 3, extract + 2, extract + 1), extract=extract)


@dataclass(frozen=True)
class Variant:
    """The paper's B, K and C: blind code conversion, computation clustering and ciphertext compression."""

    blind: bool
    clustered: bool
    compressed: bool

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        """A set for each round."""
        return (PAPER_PATHS, PAPER_SCORES) if self.blind else (BASELINE,)


VARIANTS = {
    "paper": Variant(blind=True, clustered=True, compressed=True),
    "baseline": Variant(blind=False, clustered=False, compressed=False),
    "baseline+b": Variant(blind=True, clustered=False, compressed=False),
    "baseline+b+k": Variant(blind=True, clustered=True, compressed=False),
}
