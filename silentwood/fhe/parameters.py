"""BFV parameter sets, and the evaluation keys that a circuit asks for.

A peer never sends parameters: it names a circuit, and the circuit picks among the constants here.
A ciphertext's *level* is its number of primes. The last prime of a set serves key switching only.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

PRIME_BITS = 50

# The step that exchanges the two rows of slots. Any other step rotates both rows left.
SWAP = 0

# Names the relinearisation key among the Galois elements, which are all odd.
RELINEARISATION = 0

# A secret's *power* at a root of the ring is its squared size there, over the mean for ternary secrets. Each
# pair is a power, and the share of the roots at which a secret may exceed it. Most secrets keep under all.
SPECTRUM = ((1, 0.39), (2, 0.15), (3, 0.06), (4, 0.025), (6, 0.005), (8, 0.0015), (12, 0.0))

# The largest modulus with 128-bit classical security for a ternary secret, as SEAL enforces it.
_SECURE_MODULUS_BITS = {4096: 109, 8192: 218, 16384: 438, 32768: 881}


def _is_prime(n: int) -> bool:
    """Miller-Rabin with bases that decide every n below 2^64."""
    bases = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)
    if any(n % base == 0 for base in bases):
        return n in bases
    twos = ((n - 1) & (1 - n)).bit_length() - 1
    odd = (n - 1) >> twos

    def passes(base: int) -> bool:
        squares = accumulate(range(twos - 1), lambda x, _: x * x % n, initial=pow(base, odd, n))
        return any(x == n - 1 or (k == 0 and x == 1) for k, x in enumerate(squares))

    return all(map(passes, bases))


def ntt_primes(degree: int, count: int, below: int = 1 << PRIME_BITS) -> tuple[int, ...]:
    """The `count` largest primes under `below` that are 1 mod 2 * degree, ascending."""
    found: list[int] = []
    candidate = (below - 2) // (2 * degree) * (2 * degree) + 1
    while len(found) < count:
        if _is_prime(candidate):
            found.append(candidate)
        candidate -= 2 * degree
    return tuple(reversed(found))


class Digits(NamedTuple):
    """How a key switch cuts a polynomial: into `groups` of primes, raised to the last `specials` too."""

    groups: tuple[tuple[int, ...], ...]
    specials: int

    def under(self, level: int) -> list[list[int]]:
        """The primes of each digit at a level. Only the last groups can have none, and those are left out."""
        return [[index for index in group if index < level] for group in self.groups if group[0] < level]


@dataclass(frozen=True)
class Parameters:
    """A ring, a plain modulus and a chain of primes. Only a set named `insecure_…` may be below 128 bits."""

    name: str
    degree: int
    plain_modulus: int
    primes: tuple[int, ...]

    def __post_init__(self) -> None:
        bits = sum(prime.bit_length() for prime in self.primes)
        if self.secure and bits > _SECURE_MODULUS_BITS.get(self.degree, 0):
            raise ValueError(f"a {bits}-bit modulus at degree {self.degree} is below 128-bit security")
        # Flooding takes half of the room for noise at the last prime. Rounding gets 10 sigma of the rest.
        if self.primes[0] / self.plain_modulus < 47 * self.rounding_noise:
            raise ValueError("the plain modulus is too large for a reply under one prime")

    @property
    def secure(self) -> bool:
        return not self.name.startswith("insecure_")

    @property
    def top(self) -> int:
        """The level of a fresh ciphertext."""
        return len(self.primes) - 1

    @property
    def batched(self) -> bool:
        """Whether a plaintext is two rows of slots. If not, it is a polynomial's coefficients."""
        return self.plain_modulus % (2 * self.degree) == 1

    @property
    def rounding_noise(self) -> float:
        """The deviation of the noise that rounding both polynomials adds, under a ternary secret."""
        return math.sqrt((1 + 2 * self.degree / 3) / 12)

    @cached_property
    def coarse_digits(self) -> tuple[Digits, Digits]:
        """The largest digits that key switching may take if a prime is dropped after it.

        The first are for any level below the top, where the top prime is free to be a second special one. The
        special primes and the dropped one together divide a digit's noise to well below their own rounding.
        The two lowest primes are large, so each begins a digit, which the small ones then fill.
        """
        bits = [prime.bit_length() for prime in self.primes]

        def grouped(specials: int, dropped_bits: int) -> Digits:
            room, groups = sum(bits[-specials:]) + dropped_bits - 6, [[0], [1]]
            for index in range(2, len(bits) - specials):
                roomy = (group for group in groups if sum(bits[i] for i in (*group, index)) <= room)
                if (group := next(roomy, None)) is None:
                    groups.append(group := [])
                group.append(index)
            return Digits(tuple(map(tuple, groups)), specials)

        return grouped(2, min(bits)), grouped(1, bits[-2])

    def digits(self, level: int, *, fine: bool) -> Digits:
        """Those of a relinearisation at this level: coarse ones, or else a prime each, as SEAL's."""
        if fine:
            return Digits(tuple((index,) for index in range(self.top)), 1)
        return self.coarse_digits[level == self.top]

    def modulus(self, level: int) -> int:
        return math.prod(self.primes[:level])

    def galois_element(self, step: int) -> int:
        return 2 * self.degree - 1 if step == SWAP else pow(3, step % (self.degree // 2), 2 * self.degree)


@dataclass(frozen=True)
class KeyPlan:
    """The public keys of one round, each cut to the highest level at which it is used.

    `relinearisation` is 0 where nothing is multiplied. `rotations` pairs each step with its level.
    Keys for `combining` serve `Evaluator.combine`, and their secret must keep under `SPECTRUM`.
    """

    parameters: Parameters
    public: int
    relinearisation: int = 0
    rotations: tuple[tuple[int, int], ...] = ()
    combining: bool = False

    @cached_property
    def switching(self) -> dict[int, int]:
        """The level of each key-switching key, by Galois element or `RELINEARISATION`, in wire order."""
        levels = {RELINEARISATION: self.relinearisation} if self.relinearisation else {}
        for step, level in self.rotations:
            element = self.parameters.galois_element(step)
            levels[element] = max(level, levels.get(element, 0))
        return levels

    def require(self, key: int, level: int) -> None:
        """A key that is used above its level would give noise, not an error, so every backend asks first."""
        if self.switching.get(key, 0) < level:
            raise ValueError(f"the key plan has no key {key} at level {level}")


PACKED_PATHS = Parameters("packed_paths", 16384, 65537, ntt_primes(16384, 6))
PACKED_SCORES = Parameters("packed_scores", 8192, 1 << 40, ntt_primes(8192, 4))
# One product by plaintexts, and then flooding, needs 102 bits.
DECISIONS = Parameters("decisions", 8192, 65537, ntt_primes(8192, 4, 1 << 35))
