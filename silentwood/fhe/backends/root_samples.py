"""The kernel of `root_noise`, which tells the method: each step's arithmetic on samples and on fingerprints.

A row of samples holds the real parts at all the sample roots, and then the imaginary parts.
"""

import numpy as np
from numpy.typing import NDArray

from silentwood.fhe.backends.rns.cpu.compiling import compiled
from silentwood.fhe.backends.step_table import (
    ARRAYS,
    END,
    HIGH,
    KIND,
    LOAD,
    LOW,
    PRODUCTS,
    QUIET,
    TURN,
    Integers,
)
from silentwood.fhe.interfaces import Values
from silentwood.fhe.parameters import SPECTRUM

_Reals = NDArray[np.float32]

ROOTS_A_POWER = 128
# The secret's power at each sample root.
POWERS = np.repeat([power for power, _ in SPECTRUM], ROOTS_A_POWER)
ROOTS = len(POWERS)
# A draw is the Gaussians from one of this many places on.
DRAWS = 1 << 17
# Fingerprints are residues of this prime.
_PRIME = (1 << 61) - 1


@compiled("int64(int64, int64, int64)")
def _multiply_add(a: int, b: int, plus: int) -> int:
    """For residues `a` and `plus`, modulo the prime, where 2^61 is 1. The halves keep all within 63 bits."""
    b %= _PRIME
    a_high, a_low, b_high, b_low = a >> 31, a & (1 << 31) - 1, b >> 31, b & (1 << 31) - 1
    middle = a_high * b_low + a_low * b_high
    product = 2 * a_high * b_high + (middle >> 30) + ((middle & (1 << 30) - 1) << 31) + a_low * b_low % _PRIME
    return (product % _PRIME + plus) % _PRIME


@compiled(
    "UniTuple(int64, 3)(int32[:, ::1], int64, int32[::1], float32[:, ::1], int64[::1], float64, float32[::1])"
)
def _add_up(
    terms: Integers, at: int, row_of: Integers, pool: _Reals, prints: Values, growth: float, noise: _Reals
) -> tuple[int, int, int]:
    """The sum from `at`, into `noise`. It gives its terms' fingerprint, its constant, and the next sum."""
    end, fingerprint = at, 0
    while terms[end, 0] != END:
        end += 1
    # A constant is noise on one coefficient.
    constant = np.float32(terms[end, 1] / growth)
    for root in range(ROOTS):
        noise[root], noise[ROOTS + root] = constant, 0
    for term in range(at, end):
        row, factor = row_of[terms[term, 0]], np.float32(terms[term, 1])
        for part in range(2 * ROOTS):
            noise[part] += factor * pool[row, part]
        fingerprint = _multiply_add(prints[row], terms[term, 1], fingerprint)
    return fingerprint, terms[end, 1], end + 1


@compiled("int64(float32[::1], int64, int64, int64, float32[:, ::1], float32[::1], float64)")
def _round(
    noise: _Reals,
    fingerprint: int,
    level: int,
    how: int,
    gaussians: _Reals,
    rounding: _Reals,
    switching: float,
) -> int:
    """Add the rounding of this ciphertext, and give the rounding's fingerprint. Its negative's are negated.

    A switch of keys also adds its digits times the key's error, which in every step is the first draw.
    """
    sign = 1 if fingerprint <= _PRIME // 2 else -1
    name = hash((sign * fingerprint % _PRIME, level, how))
    reals, imaginaries = gaussians[0, name % DRAWS :], gaussians[1, name % DRAWS :]
    signed, error = np.float32(sign), np.float32(switching)
    for root in range(ROOTS):
        a, b = error * gaussians[0, root] + rounding[root], error * gaussians[1, root]
        noise[root] += signed * (a * reals[root] - b * imaginaries[root])
        noise[ROOTS + root] += signed * (a * imaginaries[root] + b * reals[root])
    return sign * (name % _PRIME) % _PRIME


@compiled(
    f"void({ARRAYS}, int32[::1], int32[::1], int32[::1], float32[:, ::1], int64[::1], float32[:, ::1],"
    " int64[::1], float32[:, ::1], float32[::1], float64[:, ::1], float64[:, ::1], float64, float64)"
)
def sample(
    starts: Integers,
    heads: Integers,
    terms: Integers,
    last: Integers,
    row_of: Integers,
    free: Integers,
    pool: _Reals,
    prints: Values,
    work: _Reals,
    names: Values,
    gaussians: _Reals,
    rounding: _Reals,
    switching: NDArray[np.float64],
    shrinking: NDArray[np.float64],
    fresh: float,
    growth: float,
) -> None:
    """Each step takes one of the `free` rows of `pool` and `prints`, its `row_of`, until its `last` user.

    The query's ciphertexts have the fingerprints `names`, and the deviation `fresh`. `rounding` is by root,
    `switching` by level and quietness, and `shrinking` by the levels of a drop. A product has the noise of
    both operands times `growth`.
    """
    spare, left, right = len(free), work[0], work[1]
    for step in range(len(heads)):
        kind, low, level, at = heads[step, KIND], heads[step, LOW], heads[step, HIGH], starts[step]
        spare -= 1
        row = free[spare]
        row_of[step], noise, constant = row, pool[row], 0
        if kind == LOAD:
            fingerprint = names[terms[at, 1]]
            for root in range(ROOTS):
                for part in range(2):
                    noise[part * ROOTS + root] = fresh * gaussians[part, fingerprint % DRAWS + root]
        elif kind == TURN:
            # A rotation moves each root's noise to another root, and switches keys as a product does. The
            # noise is moved among the samples of one power, as if large noise always met a large secret.
            turned = row_of[terms[at, 0]]
            for part in range(2 * ROOTS):
                noise[part] = pool[turned, part - 1 if part % ROOTS_A_POWER else part - 1 + ROOTS_A_POWER]
            fingerprint = _round(noise, prints[turned], level, -1, gaussians, rounding, switching[level, 0])
        else:
            fingerprint, constant, at = _add_up(terms, at, row_of, pool, prints, growth, noise)
            quadratic, scale = 0, np.float32(growth)
            for _ in range(heads[step, PRODUCTS]):
                x, x_constant, at = _add_up(terms, at, row_of, pool, prints, growth, left)
                y, y_constant, at = _add_up(terms, at, row_of, pool, prints, growth, right)
                for root in range(ROOTS):
                    a, b = scale * left[root], scale * left[ROOTS + root]
                    noise[root] += a * right[root] - b * right[ROOTS + root]
                    noise[ROOTS + root] += a * right[ROOTS + root] + b * right[root]
                # Constants do not reach the third polynomial, which is what relinearising cuts into digits.
                quadratic = _multiply_add(x, y, quadratic)
                fingerprint = _multiply_add(x, y + y_constant, _multiply_add(y, x_constant, fingerprint))
                constant += x_constant * y_constant
            if heads[step, PRODUCTS]:
                quiet = 1 if kind == QUIET else 0
                name = _round(noise, quadratic, level, quiet, gaussians, rounding, switching[level, quiet])
                fingerprint = (fingerprint + name) % _PRIME
            if low < level:
                scale = np.float32(shrinking[low, level])
                for part in range(2 * ROOTS):
                    noise[part] *= scale
                # A constant changes the rounding of one coefficient only.
                fingerprint = _round(noise, fingerprint, level, low, gaussians, rounding, 0.0)
        prints[row] = (fingerprint + constant) % _PRIME
        for term in range(starts[step], starts[step + 1]):
            # The step's own row goes too if nothing uses it.
            done = step if terms[term, 0] == END else terms[term, 0]
            if last[done] == step:
                free[spare], last[done], spare = row_of[done], END, spare + 1
