"""The bulk circuit's rings and messages. A slot is a row, and a ciphertext one base-4 digit of a feature.

A *short* batch has a sixteenth of the rows. Each takes 16 slots side by side, so a ciphertext of its query
holds 16 digits. A challenge has the row's value in the first of those slots.

A challenge is a limb of a score under a uniform mask. Its reply is that value y, and whether y is in the
lower half, with which the server can undo the mask without knowing y.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import chain, islice, repeat

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.circuit import ScoringLayout
from silentwood.circuits.manifest import SHORT, Manifest
from silentwood.circuits.scores import from_fixed
from silentwood.errors import MalformedError
from silentwood.fhe.interfaces import Values
from silentwood.fhe.modular import multiply_mod
from silentwood.fhe.parameters import KeyPlan, Parameters, ntt_primes
from silentwood.forest.order_keys import ABSENT, OrderKeys

DIGIT_BITS = 2
# The level of the leaves' sums.
LOW_LEVEL = 3
LIMBS = 8
GROUP_TREES = 1024
# The slots that each row of a short batch takes.
SHORT_STRIDE = 16
# `48 * [digit > v]` is a cubic with small integer coefficients.
CUBIC_SCALE = 48
# Python makes integers up to 256 faster than others, which a server could time as they cross into SEAL. So a
# digit is sent times this, and a masked value plus t.
_DIGIT_SCALE = 1024

RingsByCircuit = Mapping[str, tuple[Parameters, Parameters]]


def chained(
    name: str, degree: int, base_bits: int, levels: int, level_bits: int, special_bits: int
) -> Parameters:
    """From the bottom: two primes for the leaves, the levels, one for the digits' cubics, the special one."""
    widths = [base_bits] * 2 + [level_bits] * levels + [50, special_bits]
    primes = {bits: list(ntt_primes(degree, widths.count(bits), 1 << bits)) for bits in set(widths)}
    return Parameters(name, degree, 65537, tuple(primes[bits].pop(0) for bits in widths))


_SCORES = Parameters("bulk_scores", 8192, (1 << 40) + 294913, ntt_primes(8192, 4))
# Smaller levels would let the noise run away: see `root_noise`. The cheaper ring comes first.
RINGS: RingsByCircuit = {
    "bulk": (chained("bulk_paths", 16384, 47, 8, 32, 38), _SCORES),
    "bulk-deep": (chained("bulk_deep_paths", 32768, 50, 11, 34, 50), _SCORES),
}


def longest_path(ring: Parameters, bits: int) -> int:
    """The most conditions on a path. The digits take a level, and each fold of their comparisons another."""
    return 1 << ring.top - LOW_LEVEL - (bits // DIGIT_BITS - 1).bit_length()


def query_factor(ring: Parameters) -> int:
    """What a digit's -3, -1, 1 or 3 is multiplied by among the query's remainders."""
    return -ring.modulus(ring.top) * _DIGIT_SCALE % ring.plain_modulus


@cache
def level_factor(ring: Parameters, level: int) -> int:
    """What a value is multiplied by among the remainders at a level, so that no product needs a scalar."""
    modulus = ring.plain_modulus
    above = (
        CUBIC_SCALE * query_factor(ring) ** 3 if level == ring.top - 1 else level_factor(ring, level + 1) ** 2
    )
    return above * pow(ring.primes[level], -1, modulus) % modulus


def absent_key(bits: int) -> int:
    """What stands for `ABSENT` here. It is no number's, and a few digits tell it from `MISSING`."""
    return {16: ABSENT, 32: 1 << 20, 64: 1 << 48}[bits]


class BulkLayout(ScoringLayout):
    """The challenges go by output, group and limb. A row takes `stride` slots. `rings` is for tests."""

    def __init__(self, manifest: Manifest, rings: RingsByCircuit = RINGS) -> None:
        if not manifest.blocks:
            raise MalformedError("the manifest has no group of trees")
        paths, scores = rings[manifest.circuit.removesuffix(SHORT)]
        short = manifest.circuit.endswith(SHORT)
        self.manifest = manifest
        self.key_plans = (
            KeyPlan(paths, LOW_LEVEL, paths.top, ((1, paths.top),) * short, combining=True),
            KeyPlan(scores, scores.top),
        )
        self.stride = SHORT_STRIDE if short else 1
        self.rows = paths.degree // self.stride
        self.digits = manifest.schema.bits // DIGIT_BITS
        # The second round's ciphertexts that hold a value for each row.
        self.parts = -(-self.rows // scores.degree)
        self.queries = -(-len(manifest.schema.features) * self.digits // self.stride)
        self.challenges = manifest.schema.outputs * manifest.blocks * LIMBS
        self.results = manifest.schema.outputs * self.parts
        # What a challenge's slots are multiplied by.
        inverse = pow(-paths.modulus(LOW_LEVEL), -1, paths.plain_modulus)
        self.factor = level_factor(paths, LOW_LEVEL) ** 2 * inverse % paths.plain_modulus

    @property
    def replies(self) -> int:
        return 2 * self.parts * self.challenges

    def encode(self, rows: OrderKeys) -> Iterator[Values]:
        """`stride` digits at a time, as -3, -1, 1 or 3. The last ciphertext is filled up with the digit 0."""
        codes = np.array([-3, -1, 1, 3]) * _DIGIT_SCALE % self.key_plans[0].parameters.plain_modulus
        digits = chain(self._digits(rows), repeat(np.zeros(self.rows, dtype=np.uint64)))
        for _ in range(self.queries):
            yield codes[np.stack(list(islice(digits, self.stride)), axis=1).reshape(-1)]

    def _digits(self, rows: OrderKeys) -> Iterator[NDArray[np.uint64]]:
        """Feature by feature, from the highest digit. Spare rows are missing values."""
        bits = self.manifest.schema.bits
        for column in np.atleast_2d(rows).T:
            keys = np.pad(column.astype(np.uint64), (0, self.rows - len(column)))
            keys += (keys == ABSENT) * np.uint64(absent_key(bits) - ABSENT)
            for shift in range(bits - DIGIT_BITS, -1, -DIGIT_BITS):
                yield keys >> shift & 3

    def by_row(self, challenge: Values) -> Values:
        """Each row's value among a challenge's slots, and then zeros to fill the second round's parts."""
        spare = self.parts * self.key_plans[1].parameters.degree - self.rows
        return np.pad(challenge[:: self.stride], (0, spare))

    def convert(self, challenge: Values) -> Values:
        modulus = self.key_plans[0].parameters.plain_modulus
        masked = multiply_mod(self.by_row(challenge), pow(self.factor, -1, modulus), modulus)
        return np.concatenate((masked + modulus, masked <= modulus // 2))

    def decode(self, results: Sequence[Values]) -> NDArray[np.float64]:
        residues = np.concatenate(results).reshape(self.manifest.schema.outputs, -1)[:, : self.rows].T
        return from_fixed(residues, self.manifest.scale_bits, self.key_plans[-1].parameters.plain_modulus)
