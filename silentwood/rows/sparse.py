"""Sparse rows as columns. Only a column that is asked for is made dense."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.rows.columns import Cells, Columns, OnDemand

_Positions = NDArray[np.integer[Any]]


def sparse_columns(height: int, width: int, rows: _Positions, columns: _Positions, values: Cells) -> Columns:
    """The columns that hold these entries. One that is not stored is NaN among the cells."""
    order = np.argsort(columns, kind="stable")
    rows, values = rows[order], values[order]
    starts = np.searchsorted(columns[order], np.arange(width + 1))

    def cells(column: int) -> Cells:
        entries = slice(starts[column], starts[column + 1])
        dense = np.full(height, np.nan)
        dense[rows[entries]] = values[entries]
        return dense

    def stored(column: int) -> Cells:
        mask = np.zeros(height, np.bool_)
        mask[rows[starts[column] : starts[column + 1]]] = True
        return mask

    return Columns(
        None, OnDemand(width, cells), height, stored=OnDemand(width, stored), floats=values.dtype.kind == "f"
    )


def matrix_columns(matrix: Any) -> Columns:
    """The columns of a SciPy sparse matrix."""
    if matrix.ndim > 2 or matrix.dtype.kind not in "biuf":
        raise InputError("a sparse matrix of rows must hold real numbers, in 1 or 2 dimensions")
    matrix = (matrix.reshape(1, -1) if matrix.ndim == 1 else matrix).tocsr(copy=True)
    matrix.sum_duplicates()
    entries = matrix.tocoo()
    return sparse_columns(matrix.shape[0], matrix.shape[1], entries.row, entries.col, entries.data)
