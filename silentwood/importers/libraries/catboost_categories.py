"""A CatBoost model's categories: their text, and which way each goes at a split.

A model knows a category only by a 32-bit hash of its text. It tests a column in two ways. A one-hot split
asks for one hash. A counter looks the hash up in a table of counts from training, works a share out of them,
and compares that with a border. Either way the answer depends on the category alone, so it is worked out
here once for each, and the split becomes a set of categories.

The texts come from the training rows, from a JSON file that lists them, or from trying whole numbers. None
is taken on trust: every hash that the model holds for a column must be that of one of its texts.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import ModelError
from silentwood.forest.schema import Label, sorted_labels
from silentwood.importers.assembly import damaged
from silentwood.importers.formats.city_hash import city_hash
from silentwood.text import quoted

_WORD = (1 << 32) - 1
# A table's key is a category's hash times the square of this number, mod 2^64. This undoes that.
_UNMIX = pow(0x4906BA494954CB65, -2, 1 << 64)
_EMPTY = (1 << 64) - 1
# CatBoost takes no missing category, so owners make text of it. A reader of rows takes these for missing.
_NULLS = ("", "nan", "None", "<NA>", "NaN", "NA", "N/A", "n/a", "NULL", "null")
_TRIED = range(-1, 10_000)
# How a whole number in a file of rows may have been written in training. CatBoost's own way is first.
_SPELLINGS: tuple[Callable[[int], Label], ...] = (
    int,
    "{}.0".format,
    lambda number: str(bool(number)),
    lambda number: str(bool(number)).lower(),
    *(f"{{:0{width}}}".format for width in range(2, 13)),
)


def text_of(category: Label) -> str:
    return category if isinstance(category, str) else str(int(category))


def hash_of(category: Label) -> int:
    return city_hash(text_of(category).encode()) & _WORD


@dataclass(frozen=True)
class Counts:
    """One table. `rows` has the row of `counts` for each hash. A last row of zeros is for any other."""

    rows: Mapping[int, int]
    counts: NDArray[np.float64]
    denominator: int

    @classmethod
    def of(cls, table: Any) -> "Counts":
        flat, stride = table["hash_map"], table["hash_stride"]
        if stride < 2 or len(flat) % stride or not flat:
            raise damaged("a table of counts is cut short")
        keys = enumerate(map(int, flat[::stride]))
        rows = {key * _UNMIX & _WORD: row for row, key in keys if key != _EMPTY}
        counts = np.array([*flat, *[0] * stride], dtype=object).reshape(-1, stride)[:, 1:]
        return cls(rows, counts.astype(np.float64), table["counter_denominator"])

    def shares(self, counter: Any, hashes: Sequence[int]) -> NDArray[np.float32]:
        """The number that a counter makes of each hash, in CatBoost's order of operations and in float32."""
        counts = self.counts[[self.rows.get(each, -1) for each in hashes]]
        kind, border = counter["ctr_type"], counter["target_border_idx"]
        if kind in ("Counter", "FeatureFreq"):
            part, whole = counts[:, 0], np.full(len(counts), self.denominator)
        elif kind.endswith("TargetMeanValue"):
            part, whole = counts.T
        elif kind == "Buckets":
            part, whole = counts[:, border], counts.sum(axis=1)
        elif kind == "Borders":
            part, whole = (
                counts[:, 1 if counts.shape[1] == 2 else border + 1 :].sum(axis=1),
                counts.sum(axis=1),
            )
        else:
            raise ModelError(
                f"the CatBoost counter {quoted(kind)} is not supported; train with simple_ctr unset"
            )
        above, below, shift, scale = (
            np.float32(counter[name]) for name in ("prior_numerator", "prior_denomerator", "shift", "scale")
        )
        shares: NDArray[np.float32] = (part.astype(np.float32) + above) / (whole.astype(np.float32) + below)
        return (shares + shift) * scale


def vocabulary_of(
    name: str, held: set[int], given: Sequence[Label] | None, listed: Mapping[int, str]
) -> tuple[Label, ...]:
    """`held` are the model's hashes for a column, `given` its values in training, `listed` a file's texts."""
    if given is None:
        known = listed if held <= listed.keys() else _guessed()
        if not held <= known.keys():
            raise ModelError(
                f"CatBoost keeps only hashes of the categories of {quoted(name)}; give a file of the "
                "training rows with --categories"
            )
        return sorted_labels(known[each] for each in held)
    nulls = [null for null in _NULLS if hash_of(null) in held]
    fewest = len(held)
    for spelling in _SPELLINGS if any(map(_is_whole, given)) else _SPELLINGS[:1]:
        spelt = [spelling(int(label)) if _is_whole(label) else str(label) for label in given]
        vocabulary = tuple(dict.fromkeys([*spelt, *nulls]))
        if not (lacking := len(held - set(map(hash_of, vocabulary)))):
            return vocabulary
        fewest = min(fewest, lacking)
    raise ModelError(
        f"the rows of --categories lack {fewest} of the {len(held)} categories that the model knows in "
        f"{quoted(name)}; give all the rows that fit was given, with any missing values filled as they were"
    )


def missing_code(vocabulary: Sequence[Label]) -> int:
    """A missing value is the empty text, or what `astype(str)` makes of it, or else an unseen category."""
    return next((vocabulary.index(null) for null in _NULLS[:2] if null in vocabulary), len(vocabulary))


def hashes_of(values: Iterable[int]) -> list[int]:
    """A file has them signed in some places, and not in others."""
    return [value & _WORD for value in values]


def _is_whole(label: Label) -> bool:
    return isinstance(label, int) or (isinstance(label, float) and label.is_integer())


@cache
def _guessed() -> Mapping[int, Label]:
    labels: list[Label] = [*_TRIED, *_NULLS]
    return {hash_of(label): label for label in labels}
