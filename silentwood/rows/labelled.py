"""Rows with their labels, to train a model or to judge one. Every row has a label, or the file is refused."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.forest.schema import Label, Schema
from silentwood.rows.categories import Vocabulary
from silentwood.rows.columns import Cells, Columns, decoded
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.table import read_table
from silentwood.rows.garbling import check_legible
from silentwood.rows.numbers import Numbers, is_absent
from silentwood.rows.options import DEFAULTS, Note, ReadOptions, unsaid, warn
from silentwood.rows.spelling import TRUTHS, is_id, is_number, spells_missing, spells_no_number, trimmed
from silentwood.rows.values import checked_parts
from silentwood.text import listed, quoted

_UNSEEN = "\0unseen"
_FEWEST_IDS = 20


class LabelledRows(NamedTuple):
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
) -> LabelledRows:
    """Read a file whose column `label` holds the answers.

    With no schema, every other column is a feature, and its cells tell whether it is numeric. With one, the
    frame has the model's features in their order, as `row_values` takes them, and a classifier's labels are
    its own classes.
    """
    import pandas

    # An empty row has no label.
    options = replace(options, empty_rows=options.empty_rows or "skip")
    columns = read_table(path, options).columns(Expectation.of(schema, label), note)
    target = columns.find(label, "--label")
    if not columns.rows:
        raise InputError(f"{columns.source} has a header and no rows; give a file with labelled rows")
    if schema is None:
        features = _inferred_features(columns, target, note)
        words = (word for feature in features.values() for word in getattr(feature, "categories", ()))
        check_legible(columns, [*features, *words, *columns.cells[target]], note)
    else:
        features = _model_features(schema, columns, target, note)
    return LabelledRows(pandas.DataFrame(features), _labels(columns, target, schema, note))


def _model_features(schema: Schema, columns: Columns, target: int, note: Note) -> dict[str, Any]:
    import pandas

    values = np.concatenate([part.values for part in checked_parts(schema, columns, note, label=target)])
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
    asked = {columns.find(name, "--categorical") for name in columns.options.categorical}
    stated = asked | columns.factors
    numeric = [column for column in names if column not in stated and _is_numeric(columns, column)]
    numbers = Numbers(numeric, lambda: [columns], note)
    features = {}
    for column, name in names.items():
        if column in numeric:
            values = numbers.column(columns, column, f"; if it is text, give --categorical {quoted(name)}")
            if not _is_left_out_as_id(columns, column, name, values, note):
                with np.errstate(over="ignore"):
                    features[name] = values.astype(np.float32)
            continue
        texts = pandas.Categorical([category_text(columns, cell) for cell in columns.cells[column]])
        distinct, filled = len(texts.categories), int(texts.notna().sum())
        if column not in asked and _nearly_unique(distinct, filled):
            note(
                f"{columns.source}: leaving out {quoted(name)}, whose {distinct:,} values in {filled:,} rows "
                f"would be published to every client; --categorical {quoted(name)} keeps it"
            )
        else:
            features[name] = texts
            _note_rival_spellings(columns, column, "categories", texts.categories, note)
    if not features:
        raise InputError(f"{columns.source} has no column left to train on; name one with --categorical")
    if inferred := [names[c] for c in names if c not in numeric and c not in stated and names[c] in features]:
        note(
            f"{columns.source}: reading as categories the text in {listed(inferred)}; --ignore leaves one out"
        )
    return features


def _is_left_out_as_id(columns: Columns, column: int, name: str, values: Cells, note: Note) -> bool:
    """Trees would learn ids by heart. A column goes if both its name and its values say so."""
    filled = values[np.isfinite(values)]
    if not len(filled) or (filled % 1).any():
        return False
    distinct, called = len(np.unique(filled)), is_id(name) or column in columns.index
    if called and distinct >= 0.9 * len(filled):
        how = "reset_index() and rename it" if column in columns.index else "rename it"
        note(f"{columns.source}: leaving out {quoted(name)}, which looks like an id; to train on it, {how}")
        return True
    if called or distinct == len(filled) >= _FEWEST_IDS:
        note(
            f"{columns.source}: training on {quoted(name)} as a number, though it could be an id; --ignore "
            "leaves it out"
        )
    return False


def _nearly_unique(distinct: int, filled: int) -> bool:
    """Whether a column is more like names or ids than categories. A small file needs a clearer case."""
    return (distinct >= 20 and 2 * distinct >= filled) or (distinct >= 5 and distinct >= 0.9 * filled)


def _note_rival_spellings(columns: Columns, column: int, kind: str, texts: Iterable[str], note: Note) -> None:
    texts = sorted({*texts})
    spellings = Counter(trimmed(text).casefold() for text in texts)
    if rival := next((spelling for spelling, count in spellings.items() if count > 1), None):
        rivals = [text for text in texts if trimmed(text).casefold() == rival]
        note(
            f"{columns.source}, {columns.title(column)}: {kind} that differ only in case or outer spaces are "
            f"kept apart, such as {listed(rivals)}; if they are one, spell them alike"
        )


def _feature_names(columns: Columns, target: int, note: Note) -> dict[int, str]:
    names: dict[str, int] = {}
    for column in sorted({*range(len(columns.cells))} - {target} - columns.ignored()):
        if columns.is_void(column) and (columns.names or _is_edge(columns, column)):
            continue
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


def _is_edge(columns: Columns, column: int) -> bool:
    """Whether only empty columns lie beyond it, or in a sheet before it."""
    before, beyond = range(column), range(column, len(columns.cells))
    return all(map(columns.is_void, beyond)) or (not columns.delimiter and all(map(columns.is_void, before)))


def category_text(columns: Columns, cell: object) -> str | None:
    """A cell as a category, or None if it is missing."""
    if is_absent(cell):
        return None
    text = trimmed(str(decoded(cell))) if columns.spelt else str(decoded(cell))
    return None if (columns.spelt and spells_missing(text)) or text in columns.options.missing else text


def _is_numeric(columns: Columns, column: int) -> bool:
    """Whether most cells are numbers, or nearly so. The rest are then faults, and not categories."""
    if columns.cells[column].dtype != object:
        return True
    texts = (category_text(columns, cell) for cell in columns.cells[column][:: 1 + columns.rows // 1000])
    filled = [text for text in texts if text is not None]
    votes = [is_number(text.strip("%$\u20ac\u00a3\u00a5 ")) for text in filled if not spells_no_number(text)]
    if filled and not votes:
        return False
    return 2 * sum(votes) >= len(votes)


def _labels(columns: Columns, target: int, schema: Schema | None, note: Note) -> NDArray[Any]:
    cells = columns.cells[target].tolist()
    if schema is not None and schema.classes is not None:
        return _classes(columns, target, schema.classes)
    texts = ["" if is_absent(cell) else trimmed(str(decoded(cell))) for cell in cells]
    truths = all(text.lower() in TRUTHS for text in texts)
    stated = target in {columns.find(name, "--categorical") for name in columns.options.categorical}
    if schema is None and (truths or stated or not _is_numeric(columns, target)):
        # "None" is a likely name for a class, and an unlikely way to say that a row has no label.
        present = [
            text.lower() == "none" or category_text(columns, cell) is not None
            for text, cell in zip(texts, cells, strict=True)
        ]
        _require(columns, target, np.array(present), "no label; fill it in, or remove the row")
        _note_rival_spellings(columns, target, "labels", texts, note)
        return np.array(texts, dtype=object)
    values = _label_numbers(columns, target).column(columns, target).astype(np.float64)
    _require(columns, target, np.isfinite(values), "no label; fill it in, or remove the row")
    whole = (values == np.rint(values)).all() and np.abs(values).max() < 2**53
    return values.astype(np.int64) if whole else values


def _label_numbers(columns: Columns, target: int) -> Numbers:
    """The labels alone may leave the decimal mark open, where the features settle it."""
    numeric = [c for c in range(len(columns.cells)) if c not in columns.ignored() and _is_numeric(columns, c)]
    return Numbers(sorted({target, *numeric}), lambda: [columns], unsaid)


def _classes(columns: Columns, target: int, classes: Sequence[Label]) -> NDArray[Any]:
    mark = _label_numbers(columns, target).mark(columns)
    codes = Vocabulary(classes, columns).codes(columns.cells[target], mark)
    _require(
        columns, target, codes < len(classes), f"the label must be one of the model's: {listed(classes)}"
    )
    kind = object if any(isinstance(label, str) for label in classes) else None
    return np.array(classes, dtype=kind)[codes.astype(np.intp)]


def _require(columns: Columns, target: int, sound: NDArray[np.bool_], fault: str) -> None:
    if not sound.all():
        raise InputError(f"{columns.place(int(sound.argmin()), target)}: {fault}")
