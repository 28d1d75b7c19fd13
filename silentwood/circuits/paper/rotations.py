"""Rotation by any offset, from keys for the powers of two, as SEAL composes it."""

from dataclasses import dataclass
from typing import Any

from silentwood.fhe.interfaces import AnyEvaluator


@dataclass(frozen=True)
class Rotator:
    """Rotates rows of `columns` slots. With `signed` keys a third of the digits are non-zero, not a half."""

    columns: int
    signed: bool

    def steps(self, unit: int = 1) -> list[int]:
        """The keys that offsets need when they are multiples of `unit`, a power of two."""
        powers = [1 << k for k in range(unit.bit_length() - 1, self.columns.bit_length() - 1)]
        # Half a row to the right is half a row to the left.
        return powers + [-power for power in powers[:-1] if self.signed]

    def route(self, offset: int) -> list[int]:
        """Steps that sum to `offset` around the row: its bits, or its non-adjacent form."""
        route = []
        while offset := offset % self.columns:
            power = offset & -offset
            route.append(-power if self.signed and offset & (2 * power) else power)
            offset -= route[-1]
        return route

    def rotate(self, evaluator: AnyEvaluator, ciphertext: Any, offset: int, keys: Any) -> Any:
        for step in self.route(offset):
            ciphertext = evaluator.rotate(ciphertext, step, keys)
        return ciphertext
