"""Rows of any kind as the values and order keys of a model's published features.

Every cell that a feature needs is checked before `row_values` or `row_keys` returns anything.

A server's formulas can make thousands of features of one cell. So derived features are made for a few rows at
a time, and a client gives `max_bytes`, the most that they may add to all its rows together.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.forest.formulas.evaluating import evaluate
from silentwood.forest.order_keys import ABSENT, OrderKeys, key_type, order_keys, value_type
from silentwood.forest.schema import MAX_FEATURES, Feature, Schema
from silentwood.rows.categories import CategoryCoder
from silentwood.rows.columns import Columns
from silentwood.rows.expectation import Expectation
from silentwood.rows.files.table import Table
from silentwood.rows.matching import goes_by_name, match
from silentwood.rows.numbers import Numbers
from silentwood.rows.objects import object_columns
from silentwood.rows.options import Note, unsaid, warn
from silentwood.timing import evenly

_PART_SECONDS = 1e-3
_VALUE_SECONDS = 200e-9
# The most values of a part that has derived features: 500 rows of the widest schema.
_PART_VALUES = 500 * MAX_FEATURES

# float64 for a schema of 64 bits, and otherwise float32.
FeatureValues = NDArray[np.floating[Any]]


class CheckedPart(NamedTuple):
    """Some consecutive rows: their `columns` as read, of which some are `kept`, and their `values`."""

    schema: Schema
    columns: Columns
    kept: Sequence[int]
    values: FeatureValues
    # Which entries of sparse rows are not stored.
    absent: NDArray[np.bool_] | None

    def order_keys(self) -> OrderKeys:
        """Order keys of the schema's width."""
        if self.schema.bits == 16:
            from silentwood.forest.quantising import quantised_keys

            with _padded(self.schema, self.values):
                result = quantised_keys(self.schema, self.values)
        else:
            with _padded(self.schema, self.values):
                result = order_keys(self.values, self.schema.bits)
        if self.absent is not None:
            result[self.absent] = ABSENT
        return result


def row_values(schema: Schema, rows: Any, note: Note = warn, *, strict: bool = False) -> FeatureValues:
    """(rows, published features), with codes for categories and NaN for missing values.

    `rows` is a `Table`, or whatever `object_columns` takes. An entry that a sparse matrix does not store is 0
    here; only `row_keys` tells it apart. `strict` refuses a category that the model has not seen.
    """
    return _joined([part.values for part in checked_parts(schema, rows, note, strict=strict)])


def row_keys(
    schema: Schema, rows: Any, note: Note = warn, *, strict: bool = False, max_bytes: int | None = None
) -> OrderKeys:
    """(rows, published features), as the order keys that a query encrypts."""
    parts = checked_parts(schema, rows, note, strict=strict, max_bytes=max_bytes)
    return _joined([part.order_keys() for part in parts])


def _joined(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def checked_parts(
    schema: Schema,
    rows: Any,
    note: Note,
    *,
    keep: Sequence[str] = (),
    label: int | None = None,
    strict: bool = False,
    max_bytes: int | None = None,
) -> Iterator[CheckedPart]:
    """The rows in order, in one part or more. A fault in a later part is raised when it is reached."""
    read = _reader(schema, rows)
    parts = iter(read(note))
    first = next(parts)
    kept = [first.find(name, "--keep") for name in keep]
    given = schema.given
    places = dict(
        zip((f.column for f in given.features), match(given, first, note, kept, label), strict=True)
    )
    pairs = [(feature, places[feature.column]) for feature in schema.read]
    numeric = dict.fromkeys(column for feature, column in pairs if _holds_numbers(feature))
    numbers = Numbers(numeric, lambda: read(unsaid), note)
    # A formula's input lists only the texts that it is compared with, so no other is unseen.
    plain = len(pairs) - len(schema.inputs)
    coders = {
        index: CategoryCoder(feature.categories, first, column, strict and index < plain)
        for index, (feature, column) in enumerate(pairs)
        if feature.categories is not None
    }
    for column in sorted(first.factors & {*places.values()} - {pairs[index][1] for index in coders}):
        note(
            f"{first.title(column)} is categorical, but the model lists no categories for it, so its "
            "values are taken as numbers; if the model was trained on its codes, give those"
        )
    void = [] if goes_by_name(given, first) else _passed_over_as_void(given, first, kept)

    count = 0
    for columns in chain([first], parts):
        count += columns.rows
        if max_bytes is not None:
            _check_room(schema, len(given.features), count, max_bytes)
        for column in void:
            if not columns.is_void(column):
                raise InputError(
                    f"{columns.source}: {columns.title(column)} is empty at first but not throughout, and is "
                    "one more than the model takes; name it with --ignore"
                )
        bits = 32 if schema.rounds_integers and not columns.floats else schema.bits
        values = np.empty((columns.rows, len(pairs)), value_type(64 if schema.inputs else bits))
        with np.errstate(all="ignore"):
            for index, (_, column) in enumerate(pairs):
                if index in coders:
                    values[:, index] = coders[index].codes(columns, numbers.mark(columns))
                else:
                    values[:, index] = numbers.column(columns, column)
        absent = None
        if columns.stored is not None:
            absent = ~np.column_stack([columns.stored[column] for _, column in pairs])
            values[absent] = 0
        if given is schema:
            yield _rounded(CheckedPart(schema, columns, kept, values, absent))
            continue
        step = max(1, _PART_VALUES // len(schema.features))
        for start in range(0, max(1, columns.rows), step):
            span = slice(start, start + step)
            made = _with_derived(schema, values[span], None if absent is None else absent[span])
            yield _rounded(CheckedPart(schema, columns.span(span), kept, *made))
    for index, coder in coders.items():
        if index < plain:
            coder.finish(note)


def _check_room(schema: Schema, columns: int, rows: int, max_bytes: int) -> None:
    """Formulas add to a row if they make more features than its `columns`, or more answers than scores."""
    features = (len(schema.features) - columns) * np.dtype(key_type(schema.bits)).itemsize
    answers = 8 * (len(schema.formula.results) - schema.outputs) if schema.formula else 0
    if (added := max(features, answers)) * rows > max_bytes:
        raise InputError(
            f"the model's formulas add {added} bytes to each row, so over {max_bytes // added:,} rows would "
            f"pass this client's limit of {max_bytes} bytes: give fewer rows at a time, or raise --max-mib "
            "(max_bytes in Python) if you trust the server"
        )


def _rounded(part: CheckedPart) -> CheckedPart:
    with np.errstate(all="ignore"), _padded(part.schema, part.values):
        return part._replace(values=part.values.astype(value_type(part.schema.bits), copy=False))


def _padded(schema: Schema, values: FeatureValues) -> AbstractContextManager[None]:
    """Formulas can make thousands of features of one cell, each slow to round for some of its values only."""
    return evenly(_PART_SECONDS + _VALUE_SECONDS * values.size) if schema.inputs else nullcontext()


def _with_derived(
    schema: Schema, read: FeatureValues, absent: NDArray[np.bool_] | None
) -> tuple[FeatureValues, NDArray[np.bool_] | None]:
    """From what was read of some rows to their features. A derived one is never absent."""
    plain = [index for index, feature in enumerate(schema.features) if not feature.formula]
    inputs = read[:, len(plain) :].astype(np.float64, copy=False)
    values = np.empty((len(read), len(schema.features)))
    values[:, plain] = read[:, : len(plain)]
    for index, feature in enumerate(schema.features):
        if feature.formula:
            values[:, index] = evaluate(feature.formula, inputs)[:, 0]
    if absent is None:
        return values, None
    unstored = np.zeros(values.shape, dtype=bool)
    unstored[:, plain] = absent[:, : len(plain)]
    return values, unstored


def _holds_numbers(feature: Feature) -> bool:
    return feature.categories != () and not any(isinstance(word, str) for word in feature.categories or ())


def _reader(schema: Schema, rows: Any) -> Callable[[Note], Iterable[Columns]]:
    if isinstance(rows, Table):
        expected = Expectation.of(schema)
        return lambda note: rows.parts(expected, note)
    columns = rows if isinstance(rows, Columns) else object_columns(rows)
    return lambda _: [columns]


def _passed_over_as_void(schema: Schema, first: Columns, kept: Sequence[int]) -> list[int]:
    """Columns are matched on the first part, so the last ones must stay as empty as they were there."""
    spare = sorted({*range(len(first.cells))} - first.ignored() - {*kept})[schema.columns :]
    return [column for column in spare if first.is_void(column)]
