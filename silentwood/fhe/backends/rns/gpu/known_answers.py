"""The check that a GPU must pass before it serves: every kernel gives the CPU's residues.

A wrong residue would not fail loudly. It would reach a client as a wrong score, or as a challenge that was
not sanitised.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from silentwood.errors import BackendError
from silentwood.fhe.backends.rns.kernels import Kernels
from silentwood.fhe.interfaces import Values, Weights
from silentwood.fhe.parameters import Parameters, ntt_primes

# The smallest secure ring whose transforms take two passes and whose conversions have several sources.
PARAMETERS = Parameters("known_answers", 8192, 65537, ntt_primes(8192, 3))


def _answers(kernels: Kernels[Any]) -> Iterator[tuple[str, Values]]:
    ring, level = kernels.ring, kernels.ring.special
    primes, auxiliary, t = range(level), ring.auxiliary(level), ring.moduli[ring.plain.start]
    # Only test operands come from this generator.
    draw = np.random.default_rng(0).integers
    a = kernels.forward(draw(-(1 << 50), 1 << 50, (2, level, ring.degree)), level)
    yield "transform", kernels.inverse(a)
    b = kernels.adopt(draw(1 << 50, size=(2, level, ring.degree)), primes)
    yield "sum", kernels.inverse(kernels.linear(a, b, [-3] * level))
    yield "tensor", kernels.inverse(kernels.tensor(a, b))
    yield (
        "base conversion",
        kernels.inverse(kernels.convert(a, ring.extension(primes, auxiliary)), auxiliary[0]),
    )
    key = kernels.adopt(draw(1 << 50, size=(2 * level, level + 1, ring.degree)), range(level + 1))
    yield "key switch", kernels.inverse(kernels.switch_key(a, 3, key, b))
    grid = draw(1 - t, t, (1, 2, ring.degree)) * draw(2, size=(1, 2, ring.degree))
    yield "dot product", kernels.inverse(kernels.dot([a, b], Weights.from_dense(grid))[0])


def check_known_answers(gpu: Kernels[Any], cpu: Kernels[Any]) -> None:
    """Both are for one ring, which has slots."""
    for (name, answer), (_, known) in zip(_answers(gpu), _answers(cpu), strict=True):
        if not np.array_equal(answer, known):
            raise BackendError(
                f"the GPU's {name} differs from the CPU's: check the card and its driver, "
                "or choose the numba backend"
            )
