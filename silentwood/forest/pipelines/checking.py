"""The check of a trace against a live pipeline's own `transform`.

It catches what tracing does not know of, such as a release of scikit-learn that orders columns otherwise.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from silentwood.errors import ModelError
from silentwood.forest.order_keys import ABSENT, MISSING, OrderKeys, key_values, order_keys
from silentwood.forest.pipelines.calling import cells_of, codes_of
from silentwood.forest.pipelines.columns import Column, Raw
from silentwood.forest.pipelines.steps import numbers_among
from silentwood.forest.pipelines.tracing import Trace

_ROWS, _COLUMNS = 32, 64


def check_steps(transformers: Sequence[Any], traced: Trace) -> None:
    """Raise ModelError on a mismatch. Rows that the steps refuse prove nothing.

    `traced` takes float64, and ends in the stage by which the forest reads its columns.
    """
    random = np.random.default_rng(0)
    whole = {raw: random.choice(_ordinary(raw, random), _ROWS) for raw in traced.raws}
    gapped = {raw: np.where(random.random(_ROWS) < 0.25, np.uint64(MISSING), whole[raw]) for raw in whole}
    columns = [column.source or column for column in traced.columns]
    chosen = random.permutation(len(columns))[:_COLUMNS].tolist()
    for rows in (gapped, whole):
        if (output := _transformed(transformers, traced, rows)) is None:
            continue
        if output.shape[1] == len(columns) and all(
            _agrees(columns[index], rows, output, index) for index in chosen
        ):
            return
        raise ModelError(
            "the pipeline's steps give other columns than SilentWood reads in them, on probe rows; one has "
            "an option or code of its own that is not supported"
        )


def _ordinary(raw: Raw, random: np.random.Generator) -> OrderKeys:
    if raw.vocabulary:
        return order_keys(np.arange(len(raw.vocabulary)), 64)
    sizes = 10.0 ** random.integers(-1, 6, _ROWS)
    return order_keys(numbers_among(raw.categories or ()) or random.normal(0.5, 1, _ROWS) * sizes, 64)


def _transformed(transformers: Sequence[Any], traced: Trace, rows: dict[Raw, OrderKeys]) -> Any:
    table: Any = np.full((_ROWS, traced.width), 0.0, dtype=object)
    for raw, values in rows.items():
        table[:, raw.position] = cells_of(Column(raw, table.dtype), values)
    if all(raw.vocabulary is None for raw in rows):
        table = table.astype(np.float64)
    try:
        if traced.names is not None:
            import pandas as pd

            table = pd.DataFrame(table, columns=traced.names)
            table = table.astype({raw.name: float for raw in rows if raw.vocabulary is None})
        with warnings.catch_warnings(action="ignore"):
            for step in transformers:
                table = step.transform(table)
    except MemoryError:
        raise
    # A step may refuse a missing value or a category, with any kind of error.
    except Exception:
        return None
    return sparse.csc_matrix(table) if sparse.issparse(table) else np.asarray(table)


def _agrees(column: Column, rows: dict[Raw, OrderKeys], output: Any, index: int) -> bool:
    values = column.values(rows[column.raw])
    if sparse.issparse(output):
        entries = output[:, [index]]
        if set(entries.indices) != set(np.flatnonzero(values != ABSENT)):
            return False
        values, native = values[entries.indices], entries.data
    elif column.vocabulary is not None:
        native = codes_of(column.vocabulary, output[:, index])
    else:
        native = output[:, index].astype(np.float64)
    return np.allclose(key_values(values, 64), native, rtol=1e-4, atol=1e-4, equal_nan=True)
