"""Rows with their labels, to train a model or to judge one. Every row has a label, or the file is refused."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.forest.schema import Label, Schema
from silentwood.rows.categories import Vocabulary
from silentwood.rows.columns import Columns
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.table import read_table
from silentwood.rows.matching import match
from silentwood.rows.numbers import column_numbers, decimal_mark, is_absent
from silentwood.rows.options import DEFAULTS, Note, ReadOptions, warn
from silentwood.rows.spelling import TRUTHS, is_number, spells_missing, trimmed
from silentwood.rows.text import listed, quoted
from silentwood.rows.values import matched_values

_UNSEEN = "\0unseen"


class Labelled(NamedTuple):
    """`frame` is a DataFrame of the features: numbers as float32, text as categories.

    `labels` are int64 if all are whole numbers, float64 if all are numbers, and else objects.
    """

    frame: Any
    labels: NDArray[Any]


def read_labelled(
    path: str | os.PathLike[str],
    label: str,
    options: ReadOptions = DEFAULTS,
    *,
    schema: Schema | None = None,
    note: Note = warn,
) -> Labelled:
    """Read a file whose column `label` holds the answers.

    With no schema, every other column is a feature, and its cells tell whether it is numeric. With one, the
    frame has the model's features in their order, as `row_values` takes them, and a classifier's labels are
    its own classes.
    """
    import pandas

    columns = read_table(path, options).columns(Expectation.of(schema, label), note)
    target = columns.find(label, "--label")
    if not columns.rows:
        raise InputError(f"{columns.source} has a header and no rows; give a file with labelled rows")
    if schema is None:
        features = _inferred_features(columns, target, note)
    else:
        features = _model_features(schema, columns, target, note)
    return Labelled(pandas.DataFrame(features), _labels(columns, target, schema, note))


def _model_features(schema: Schema, columns: Columns, target: int, note: Note) -> dict[str, Any]:
    import pandas

    values = matched_values(schema, columns, match(schema, columns, note, label=target), note)
    features = {}
    for feature, column in zip(schema.features, values.T, strict=True):
        features[feature.name] = column
        if feature.categories is not None:
            unseen = [_UNSEEN] if (column == len(feature.categories)).any() else []
            codes = np.nan_to_num(column, nan=-1).astype(np.int64)
            features[feature.name] = pandas.Categorical.from_codes(codes, [*feature.categories, *unseen])
    return features


def _inferred_features(columns: Columns, target: int, note: Note) -> dict[str, Any]:
    import pandas

    names = _feature_names(columns, target, note)
    stated = {columns.find(name, "--categorical") for name in columns.options.categorical} | columns.factors
    numeric = [column for column in names if column not in stated and _is_numeric(columns, column)]
    mark = decimal_mark(columns, numeric, note)
    if texts := [name for column, name in names.items() if column not in numeric and column not in stated]:
        note(f"{columns.source}: reading as categories the text in {listed(texts)}; --ignore leaves one out")
    features = {}
    for column, name in names.items():
        if column in numeric:
            fix = f"; if it is text, give --categorical {quoted(name)}"
            values = column_numbers(columns, column, mark, note, fix)
            with np.errstate(over="ignore"):
                features[name] = values.astype(np.float32)
        else:
            features[name] = pandas.Categorical([_text(columns, cell) for cell in columns.cells[column]])
    return features


def _feature_names(columns: Columns, target: int, note: Note) -> dict[int, str]:
    names: dict[str, int] = {}
    for column in sorted({*range(len(columns.cells))} - {target} - columns.ignored()):
        name = f"f{len(names)}" if columns.names is None else trimmed(columns.names[column])
        if not name or name.startswith("__index_level_"):
            note(f"{columns.source}: passing over column {column + 1}, which has no name")
        elif names.setdefault(name, column) != column:
            raise InputError(
                f"columns {names[name] + 1} and {column + 1} of {columns.source} are both called "
                f"{quoted(name)}; rename or remove one"
            )
    if not names:
        raise InputError(f"{columns.source} has no column besides the label; add the features")
    return {column: name for name, column in names.items()}


def _text(columns: Columns, cell: object) -> str | None:
    """A cell as a category, or None if it is missing."""
    text = "" if is_absent(cell) else trimmed(str(cell))
    return None if spells_missing(text) or text in columns.options.missing else text


def _is_numeric(columns: Columns, column: int) -> bool:
    """Whether most cells are numbers, or nearly so. The rest are then faults, and not categories."""
    if columns.cells[column].dtype != object:
        return True
    texts = (_text(columns, cell) for cell in columns.cells[column][:: 1 + columns.rows // 1000])
    votes = [is_number(text.strip("%$\u20ac\u00a3\u00a5 ")) for text in texts if text is not None]
    return 2 * sum(votes) >= len(votes)


def _labels(columns: Columns, target: int, schema: Schema | None, note: Note) -> NDArray[Any]:
    cells = columns.cells[target].tolist()
    if schema is not None and schema.classes is not None:
        return _classes(columns, target, schema.classes)
    texts = ["" if is_absent(cell) else trimmed(str(cell)) for cell in cells]
    truths = all(text.lower() in TRUTHS for text in texts)
    stated = target in {columns.find(name, "--categorical") for name in columns.options.categorical}
    if schema is None and (truths or stated or not _is_numeric(columns, target)):
        # "None" is a likely name for a class, and an unlikely way to say that a row has no label.
        present = [text.lower() == "none" or _text(columns, text) is not None for text in texts]
        _require(columns, target, np.array(present), "no label; fill it in, or remove the row")
        return np.array(texts, dtype=object)
    values = column_numbers(columns, target, _label_mark(columns, target), note).astype(np.float64)
    _require(columns, target, np.isfinite(values), "no label; fill it in, or remove the row")
    whole = (values == np.rint(values)).all() and np.abs(values).max() < 2**53
    return values.astype(np.int64) if whole else values


def _label_mark(columns: Columns, target: int) -> str:
    """The labels alone may leave the decimal mark open, where the features settle it."""
    numeric = [c for c in range(len(columns.cells)) if c not in columns.ignored() and _is_numeric(columns, c)]
    return decimal_mark(columns, {target, *numeric}, lambda _: None)


def _classes(columns: Columns, target: int, classes: Sequence[Label]) -> NDArray[Any]:
    codes = Vocabulary(classes, columns, _label_mark(columns, target)).codes(columns.cells[target].tolist())
    _require(
        columns, target, codes < len(classes), f"the label must be one of the model's: {listed(classes)}"
    )
    kind = object if any(isinstance(label, str) for label in classes) else None
    return np.array(classes, dtype=kind)[codes.astype(np.intp)]


def _require(columns: Columns, target: int, sound: NDArray[np.bool_], fault: str) -> None:
    if not sound.all():
        raise InputError(f"{columns.place(int(sound.argmin()), target)}: {fault}")
