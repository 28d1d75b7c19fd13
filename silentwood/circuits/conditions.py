"""What a path asks of one feature: a *condition*, which holds or not for order key 0, and changes above cuts.

A forest has millions of them, so each is a number. Numbers sort by feature, and are odd where key 0 holds. So
to negate a condition is to flip the lowest bit.
"""

from typing import NamedTuple

FEATURE_SHIFT = 40

# Conditions in order of feature.
Path = tuple[int, ...]


class Comparison(NamedTuple):
    feature: int
    cut: int


def _parted(holds: bool, cuts: tuple[int, ...], test: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """The cuts of what is left of a condition on either side of a node. Only the left can start true."""
    own, tested, right = set(cuts), set(test), False
    lefts, rights = [], []
    for cut in sorted(own | tested):
        held, was_right = holds, right
        holds, right = holds ^ (cut in own), right ^ (cut in tested)
        if (held > was_right) != (holds > right):
            lefts.append(cut)
        if (held & was_right) != (holds & right):
            rights.append(cut)
    return tuple(lefts), tuple(rights)


def always(feature: int) -> int:
    """The number of the condition that a feature has before any test. None of its others is less."""
    return feature << FEATURE_SHIFT | 1


class Conditions(dict[tuple[int, tuple[int, ...]], tuple[int, int]]):
    """One forest's conditions.

    For a number and the cuts of a node on its feature, it holds the numbers of what is left of the condition
    on either side of the node. A side that has no cuts is 0.
    """

    def __init__(self) -> None:
        self._cuts: list[tuple[int, ...]] = [()]
        self._indices = {self._cuts[0]: 0}

    def __missing__(self, key: tuple[int, tuple[int, ...]]) -> tuple[int, int]:
        (number, test), sides = key, []
        feature, starts_true = number >> FEATURE_SHIFT << FEATURE_SHIFT, number & 1
        for cuts in _parted(bool(starts_true), self.cuts(number), test):
            if (index := self._indices.setdefault(cuts, len(self._cuts))) == len(self._cuts):
                self._cuts.append(cuts)
            sides.append(index and feature | index << 1 | starts_true)
            starts_true = 0
        return self.setdefault(key, (sides[0], sides[1]))

    def cuts(self, number: int) -> tuple[int, ...]:
        return self._cuts[number % (1 << FEATURE_SHIFT) >> 1]

    def failures(self, path: Path) -> tuple[int, list[tuple[Comparison, int]]]:
        """The path's count of failed conditions, as a constant and signed comparisons."""
        terms = [
            (Comparison(number >> FEATURE_SHIFT, cut), 1 if (number + index) & 1 else -1)
            for number in path
            for index, cut in enumerate(self.cuts(number))
        ]
        return sum(1 - number % 2 for number in path), terms
