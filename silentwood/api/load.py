"""`silentwood.load`: a model read, then narrowed and quantised as its owner asks."""

import os
from dataclasses import replace
from typing import Any

from silentwood.errors import InputError
from silentwood.forest import loading, narrowing
from silentwood.forest.model import Forest
from silentwood.forest.quantising import quantise
from silentwood.forest.schema import check_servable
from silentwood.rows.files.table import read_table
from silentwood.rows.values import row_values

_ROUNDING = (
    "32 bits: the model compares in float64, so a value that agrees with a threshold in its first 7 digits, "
    "as a date such as 20240105 or a long id may, can take the wrong branch; leave out --bits to be exact"
)


def load(
    model: Any,
    *,
    all_trees: bool = False,
    missing: float | None = None,
    used_features_only: bool = False,
    bits: int = 64,
    ranges: Any = None,
) -> Forest:
    """Read a model file, or a fitted XGBoost, LightGBM or scikit-learn object.

    `all_trees` goes past an early-stopped model's best iteration. `missing` is an XGBoost model's marker
    for a missing value. `used_features_only` publishes only the features that the trees test. `bits=16`
    quantises each feature to a published range that covers `ranges`: rows, or the path of a file of them.
    The forest's `notes` say what was decided, what is revealed, and how well 16 bits agree.
    """
    if bits not in (16, 32, 64):
        raise InputError(f"--bits is 16, 32 or 64, not {bits}")
    if bits == 16 and ranges is None:
        raise InputError(
            "--bits 16 needs --ranges DATA: typical rows, from which to take each feature's range"
        )
    if bits != 16 and ranges is not None:
        raise InputError("--ranges applies only with --bits 16; otherwise no range is needed or published")
    forest = loading.load(model, all_trees=all_trees, missing=missing)
    if used_features_only:
        forest = narrowing.used_features_only(forest)
    if bits == 32 and forest.wide:
        forest = replace(forest, wide=None, notes=(*forest.notes, _ROUNDING))
    if ranges is None:
        return forest
    check_servable(forest.schema)
    notes = list(forest.notes)
    rows = read_table(ranges) if isinstance(ranges, str | os.PathLike) else ranges
    values = row_values(forest.schema, rows, notes.append)
    return quantise(replace(forest, notes=tuple(notes)), values)
