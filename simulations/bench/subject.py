"""A benchmark's model and test rows, with the native library's answers to check ours against."""

from functools import cached_property
from pathlib import Path

import numpy as np

from silentwood.forest.links import Scores
from silentwood.forest.model import Forest
from silentwood.forest.order_keys import key_values, value_type
from silentwood.forest.quantising import quantise
from silentwood.importers.loading import load
from silentwood.rows.values import row_keys
from silentwood.simulations.bench.cases import BAND_EDGES, INTENSITY, Case
from silentwood.simulations.bench.datasets import Benchmarks
from silentwood.simulations.bench.libraries import FloatRows, native_scores
from silentwood.simulations.oracle import agree, check, check_decisions

_AT_THRESHOLDS = 0.2
_MISSING = 0.02


class Subject:
    """The model is trained, or found in the cache, at once."""

    def __init__(self, benchmarks: Benchmarks, case: Case, scratch: Path) -> None:
        self.case = case
        self.scratch = scratch
        if case.library == "xgboost":
            intensity = INTENSITY if case.clustered else None
            self.model = benchmarks.model(case.benchmark, case.rounds, case.depth, intensity=intensity)
        else:
            self.model = benchmarks.default_model(case.benchmark, case.library)
        self._exact_bits = 64 if case.library == "lightgbm" else 32
        self._native = native_scores(case.library, self.model)
        self._split = benchmarks.split(case.benchmark)
        self.rows: FloatRows = self._split.test[0].astype(value_type(self._exact_bits))

    @cached_property
    def accuracy(self) -> float:
        """Of a boosted model, on the test rows."""
        margins = self._scores(self.rows)
        predicted = margins.argmax(axis=1) if margins.shape[1] > 1 else margins[:, 0] > 0
        return float(np.mean(predicted == self._split.test[1]))

    @cached_property
    def forest(self) -> Forest:
        """The forest as a client of this case meets it."""
        forest = load(self.model)
        if self.case.bits == 16:
            return quantise(forest, self._split.train[0])
        return (forest.wide if self.case.bits == 64 else None) or forest

    def serve_arguments(self) -> list[str]:
        case = self.case
        arguments = ["--circuit", case.circuit, "--backend", case.backend, "--threads", str(case.threads)]
        arguments += ["--bits", str(case.bits)]
        if case.answer != "scores":
            edges = ",".join(map(str, BAND_EDGES))
            arguments += ["--labels-only"] if case.answer == "labels" else ["--bands", edges]
        if case.bits == 16:
            ranges = self.scratch / f"{case.benchmark}-ranges.csv"
            if not ranges.exists():
                write_rows(ranges, self._split.train[0])
            arguments += ["--ranges", str(ranges)]
        return arguments

    def test_rows(self, start: int, count: int) -> FloatRows:
        """Going round if there are too few."""
        return self.rows[np.arange(start, start + count) % len(self.rows)]

    def hard_rows(self, count: int) -> FloatRows:
        """Test rows, of which every second has cells that are missing, or on or next to a threshold."""
        random, rows, bits = np.random.default_rng(0), self.test_rows(0, count), self.forest.schema.bits
        spoilt = rows[1::2]
        for feature, tests in self.forest.tests().items():
            # A library's threshold is a cut or the order key after it. With their neighbours, that is four.
            cuts = np.array(sorted(set().union(*tests)), dtype=np.uint64)
            near = key_values((cuts[:, None] + np.arange(4, dtype=np.uint64) - np.uint64(1)).ravel(), bits)
            near, chosen = near[np.isfinite(near)], random.random(len(spoilt)) < _AT_THRESHOLDS
            if len(near):
                spoilt[chosen, feature] = random.choice(near, int(chosen.sum()))
        spoilt[random.random(spoilt.shape) < _MISSING] = np.nan
        return rows

    def check(self, rows: FloatRows, scores: Scores) -> int:
        """Raise unless every answer is right, and return how many are the native library's own.

        That is all of them at the library's own width. At fewer bits, rounding may move a row across a
        threshold, and then the answer must be that of the rounded row.
        """
        native = expected = self._scores(rows)
        if self.case.answer != "scores":
            odds = [edge / (1 - edge) for edge in (BAND_EDGES if self.case.answer == "bands" else [0.5])]
            return check_decisions(scores, native, np.log(odds), str(self.case))
        if self.case.bits < self._exact_bits:
            expected = self.forest.scores(row_keys(self.forest.schema, rows))
        check(scores, expected, str(self.case))
        return int(agree(scores, native).sum())

    def _scores(self, rows: FloatRows) -> Scores:
        return np.asarray(self._native(rows), dtype=np.float64).reshape(len(rows), -1)


def write_rows(path: Path, rows: FloatRows) -> None:
    """As CSV, under XGBoost's default feature names, with digits enough to give each number back."""
    header = ",".join(f"f{column}" for column in range(rows.shape[1]))
    digits = 9 if rows.dtype == np.float32 else 17
    np.savetxt(path, rows, fmt=f"%.{digits}g", delimiter=",", header=header, comments="")
