"""A fitted transformer as a stage. It is really called, so that its own rounding counts."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sklearn
from numpy.typing import NDArray
from scipy import sparse

from silentwood.forest.order_keys import ABSENT, MISSING, OrderKeys, key_values, order_key, order_keys
from silentwood.forest.schema import Label
from silentwood.importers.pipelines.lineage import Column, Matrix
from silentwood.importers.pipelines.step_copies import failure
from silentwood.importers.routing import Positions
from silentwood.importers.stand_ins import Live

ZERO = order_key(0.0, 64)
# It stands for every category that is in no vocabulary.
_UNSEEN = float(np.finfo(np.float64).max)
_MAX_CELLS = 1 << 22
_FLOAT64 = np.dtype(np.float64)


def cells_of(column: Column, values: OrderKeys) -> NDArray[np.object_]:
    """The Python objects that a column's order keys stand for."""
    numbers = key_values(values, 64)
    if column.vocabulary is None:
        cells = np.clip(numbers, -_UNSEEN, _UNSEEN).astype(object)
    else:
        cells = np.array([*column.vocabulary, _UNSEEN], dtype=object)[np.nan_to_num(numbers).astype(np.intp)]
    cells[values == MISSING] = None if column.intact and column.raw.held_none else np.nan
    cells[values == ABSENT] = 0.0
    return np.asarray(cells)


def codes_of(vocabulary: Sequence[Label], cells: NDArray[np.object_]) -> NDArray[np.float64]:
    """Each cell's index in the vocabulary, or its length for an unseen one, or NaN."""
    codes: dict[Label, float] = {word: code for code, word in enumerate(vocabulary)}
    return np.array([np.nan if c is None or c != c else codes.get(c, len(codes)) for c in cells], dtype=float)


@dataclass(frozen=True, eq=False)
class Call:
    """`step` on `matrix`, of which column `sources[i]` makes output i. The first `intact` outputs stay so.

    The step is given `dtype`, or Python objects if a column has a vocabulary. It is given the first of its
    `markers` for each of them and for NaN. Otherwise, unless it `takes_nan`, NaN passes by it. Unless it
    `takes_infinity`, it is given the largest number for one.
    """

    step: Any
    matrix: Matrix
    sources: Positions
    dtype: np.dtype[Any] = _FLOAT64
    intact: int = 0
    markers: tuple[Any, ...] = ()
    takes_nan: bool = True
    takes_infinity: bool = False

    def __call__(self, outputs: Positions, values: OrderKeys) -> OrderKeys:
        if self.matrix.sparse:
            return self._packed(outputs, values, True)
        results = self._packed(outputs, values, False)
        # A client's own sparse matrix stays one for as long as the steps keep it so.
        if (absent := values == ABSENT).any() and self._takes_sparse:
            results[absent] = self._packed(outputs[absent], values[absent], True)
        return results

    def trial(self) -> Any:
        """The step's output for a row of zeros."""
        zeros = np.zeros((1, len(self.matrix.columns)), dtype=self.dtype)
        output = self._transformed(sparse.csr_matrix(zeros) if self.matrix.sparse else zeros)
        if output.shape != (1, len(self.sources)):
            raise failure(Live(self.step), f"it gives {output.shape[-1]} columns for {len(self.sources)}")
        return output

    @cached_property
    def _takes_sparse(self) -> bool:
        try:
            with warnings.catch_warnings(action="ignore"), sklearn.config_context(transform_output="default"):
                self.step.transform(sparse.csr_matrix((1, len(self.matrix.columns))))
        except (TypeError, ValueError):
            return False
        return not self._takes_objects

    @cached_property
    def _takes_objects(self) -> bool:
        return self.dtype == object or any(column.vocabulary is not None for column in self.matrix.columns)

    def _transformed(self, cells: Any) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"), sklearn.config_context(transform_output="default"):
                return self.step.transform(cells)
        except MemoryError:
            raise
        # State that another version wrote, or that is damaged, can break any assumption of the step.
        except Exception as error:
            raise failure(Live(self.step), str(error) or type(error).__name__) from error

    def _packed(self, outputs: Positions, values: OrderKeys, as_sparse: bool) -> OrderKeys:
        """The columns do not mix, so the distinct values of each are laid beside those of the others."""
        columns, width = self.sources[outputs], len(self.matrix.columns)
        order = np.lexsort((values, columns))
        by_column, by_value = columns[order], values[order]
        fresh = np.ones(len(order), dtype=bool)
        fresh[1:] = (by_column[1:] != by_column[:-1]) | (by_value[1:] != by_value[:-1])
        ranks = np.cumsum(fresh)
        rows = np.empty_like(ranks)
        rows[order] = ranks - ranks[by_column.searchsorted(by_column)]
        results = np.empty_like(values)
        height = max(1, _MAX_CELLS // width)
        for start in range(0, rows.max(initial=-1) + 1, height):
            some = np.flatnonzero((start <= rows) & (rows < start + height))
            places = rows[some] - start
            table = np.full((places.max() + 1, width), ABSENT if as_sparse else ZERO, dtype=np.uint64)
            table[places, columns[some]] = values[some]
            results[some] = self._read(
                self._transformed(self._cells(table, as_sparse)), places, outputs[some]
            )
        return results if self.takes_nan else np.where(values == MISSING, values, results)

    def _cells(self, table: OrderKeys, as_sparse: bool) -> Any:
        cells: NDArray[Any]
        if self._takes_objects:
            cells = np.column_stack(list(map(cells_of, self.matrix.columns, table.T)))
        else:
            largest = np.inf if self.takes_infinity else np.finfo(self.dtype).max
            cells = np.clip(key_values(table, 64), -largest, largest).astype(self.dtype)
            cells[table == ABSENT] = 0
        for marker in self.markers:
            cells[(cells != cells) | (cells == marker)] = self.markers[0]
        if not self.takes_nan:
            cells[table == MISSING] = 0
        if not as_sparse:
            return cells
        stored = np.nonzero(table != ABSENT)
        return sparse.csr_matrix((cells[stored], stored), shape=table.shape)

    def _read(self, output: Any, rows: Positions, outputs: Positions) -> OrderKeys:
        if sparse.issparse(output):
            output = sparse.csr_matrix(output)
            entries = np.arange(1, len(output.data) + 1)
            numbered = sparse.csr_matrix((entries, output.indices, output.indptr), shape=output.shape)
            stored: OrderKeys = np.append(np.uint64(ABSENT), order_keys(output.data, 64))
            return stored.take(np.asarray(numbered[rows, outputs], dtype=np.intp).ravel())
        cells = output[rows, outputs]
        if self._takes_objects:
            for index in np.unique(outputs[outputs < self.intact]):
                if (vocabulary := self.matrix.columns[self.sources[index]].vocabulary) is not None:
                    cells[outputs == index] = codes_of(vocabulary, cells[outputs == index])
        return order_keys(cells, 64)
