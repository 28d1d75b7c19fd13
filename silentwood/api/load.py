"""`silentwood.load`: a model read, then narrowed, quantised and made to decide as its owner asks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from silentwood.api.categories import categories_in, rows_at
from silentwood.api.proof import Proof
from silentwood.api.reading import read_model
from silentwood.circuits.decisions.edges import deciding
from silentwood.errors import InputError, ModelError
from silentwood.forest.decisions import checked_bands
from silentwood.forest.formulas.printing import input_lines, output_lines
from silentwood.forest.model import Forest
from silentwood.forest.quantising import quantise
from silentwood.forest.schema import Schema, check_servable
from silentwood.importers import loading
from silentwood.importers.derived.parsing import assignments
from silentwood.importers.used_features import used_features_only as only_used
from silentwood.rows.values import row_values
from silentwood.text import quoted, terminal_safe

_PUBLISHED = "published formula: "
_ROUNDING = (
    "32 bits: the model compares in float64, so a value that agrees with a threshold in its first 7 digits, "
    "as a date such as 20240105 or a long id may, can take the wrong branch; leave out --bits to be exact"
)


def load(
    model: Any,
    *,
    all_trees: bool = False,
    missing: float | None = None,
    base_margin: bool = False,
    categories: Any = None,
    dtype: Any = None,
    derive: Any = None,
    check: Any = None,
    used_features_only: bool = False,
    bits: int = 64,
    ranges: Any = None,
    labels_only: bool = False,
    bands: Any = None,
    band_names: Any = None,
) -> Forest:
    """Read a model file, or a fitted XGBoost, LightGBM, CatBoost or scikit-learn object.

    A list of them is steps in order, with the model last. `"bundle.pkl:model"` picks an entry of a file.
    `all_trees` goes past an early-stopped model's best iteration. `missing` is an XGBoost model's marker
    for a missing value, and `base_margin` says that it was trained with one. `categories` are the raw
    training rows, for a model that does not hold or place its categories, or that was trained on
    `pandas.get_dummies`. `dtype` is the float in which a pipeline's steps take numbers.
    `used_features_only` publishes only the features that the trees test. `bits` is the most that a value
    gets: 32 rounds it to float32, and 16 quantises it to a published range that covers `ranges`. Rows may be
    given as the path of a file of them.
    `derive` has formulas, such as "ratio = debt / (income + 1)", by which clients make features of raw
    columns. `check` has raw rows with the original's answers, and the model is refused unless it gives them.
    With `labels_only`, a client learns a classifier's label and no score. With `bands`, which are secret
    edges in ascending order, it learns only the band of a probability or a prediction, by its name in
    `band_names`. The forest's `notes` say what was decided, what is revealed, and how well 16 bits agree.
    """
    if bits not in (16, 32, 64):
        raise InputError(f"--bits is 16, 32 or 64, not {bits}")
    if bits == 16 and ranges is None:
        raise InputError(
            "--bits 16 needs --ranges DATA: typical rows, from which to take each feature's range"
        )
    if bits != 16 and ranges is not None:
        raise InputError("--ranges applies only with --bits 16; otherwise no range is needed or published")
    banding = checked_bands(bands, band_names)
    if labels_only and banding:
        raise InputError("give --labels-only or --bands, not both: either one keeps the scores from clients")
    if base_margin and (labels_only or banding):
        raise ModelError(
            "a model with --base-margin cannot decide, since clients add the margin to its scores"
        )
    formulas = assignments(derive)
    training = categories_in(categories, [formula.name for formula in formulas])
    remade = labels_only or banding or used_features_only or bits == 16
    if remade and isinstance(model, Forest) and model.schema.decides:
        raise InputError("the model decides already; load the original again, with all the options at once")
    options = {
        "all_trees": all_trees,
        "missing": missing,
        "base_margin": base_margin,
        "categories": training,
        "dtype": _float(dtype),
    }
    proof = None if check is None else Proof(check)

    def read(**options: Any) -> Forest:
        forest = loading.load(model, **options)
        return training.without_dummies(forest, proof is not None) if training else forest

    forest = read_model(model, read, options, formulas, proof)
    if used_features_only:
        forest = only_used(forest)
    if twins := [note for note in _twins(forest.schema) if note not in forest.notes]:
        forest = replace(forest, notes=(*forest.notes, *twins))
    if bits == 32 and forest.wide:
        forest = replace(forest, wide=None, notes=(*forest.notes, _ROUNDING))
    if ranges is not None:
        check_servable(forest.schema)
        notes = list(forest.notes)
        values = row_values(forest.schema, rows_at(ranges), notes.append)
        forest = quantise(replace(forest, notes=tuple(notes)), values)
    return _with_formulas_noted(deciding(forest, banding) if labels_only or banding else forest)


def _with_formulas_noted(forest: Forest) -> Forest:
    lines = [*input_lines(forest.schema), *output_lines(forest.schema, tables=False)]
    others = [note for note in forest.notes if not note.startswith(_PUBLISHED)]
    notes = (*others, *(_PUBLISHED + terminal_safe(line) for line in lines))
    return forest if notes == forest.notes else replace(forest, notes=notes)


def _float(dtype: Any) -> str | None:
    name = None if dtype is None else str(getattr(dtype, "__name__", dtype))
    if name not in (None, "float32", "float64"):
        raise InputError(f"--dtype is float32 or float64, not {quoted(name)}")
    return name


def _twins(schema: Schema) -> Iterator[str]:
    """Labels that differ only in case are more often a slip in the training rows than two things."""
    groups = [(f"categories of {quoted(feature.name)}", feature.categories) for feature in schema.features]
    for title, labels in [("classes", schema.classes), *groups]:
        first: dict[str, str] = {}
        words = (label for label in labels or () if isinstance(label, str))
        if twin := next((word for word in words if first.setdefault(word.casefold(), word) != word), None):
            yield (
                f"the {title} include {quoted(first[twin.casefold()])} and {quoted(twin)}, which differ only "
                "in case and are kept apart; if they are one, correct the training rows"
            )
