"""A benchmark's model and test rows, with XGBoost's own answers to check ours against."""

from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from silentwood.forest.loading import load
from silentwood.forest.model import Forest
from silentwood.forest.quantising import quantise, quantised_keys
from silentwood.simulations.bench.cases import INTENSITY, Case
from silentwood.simulations.bench.datasets import Benchmarks
from silentwood.simulations.oracle import agree, check


class Subject:
    """The model is trained, or found in the cache, at once."""

    def __init__(self, benchmarks: Benchmarks, case: Case, scratch: Path) -> None:
        import xgboost

        self.case = case
        self._scratch = scratch
        intensity = INTENSITY if case.clustered else None
        self.model = benchmarks.model(case.benchmark, case.rounds, case.depth, intensity=intensity)
        self._split = benchmarks.split(case.benchmark)
        self.rows, labels = self._split.test
        # On one thread, since OpenMP's workers would go on spinning while a query is timed.
        booster = xgboost.Booster({"nthread": 1}, model_file=self.model)
        margins = booster.inplace_predict(self.rows, predict_type="margin", validate_features=False)
        self._margins = np.asarray(margins, dtype=np.float64).reshape(len(self.rows), -1)
        predicted = self._margins.argmax(axis=1) if self._margins.shape[1] > 1 else self._margins[:, 0] > 0
        self.accuracy = float(np.mean(predicted == labels))

    @cached_property
    def forest(self) -> Forest:
        """The forest as the server holds it."""
        forest = load(self.model)
        return forest if self.case.bits == 32 else quantise(forest, self._split.train[0])

    def serve_arguments(self) -> list[str]:
        case = self.case
        arguments = ["--circuit", case.circuit, "--backend", case.backend, "--threads", str(case.threads)]
        if case.bits == 16:
            ranges = self._scratch / f"{case.benchmark}-ranges.csv"
            if not ranges.exists():
                write_rows(ranges, self._split.train[0])
            arguments += ["--bits", "16", "--ranges", str(ranges)]
        return arguments

    def positions(self, start: int, count: int) -> NDArray[np.intp]:
        """Of `count` test rows from `start`, going round if there are too few."""
        return np.arange(start, start + count, dtype=np.intp) % len(self.rows)

    def check(self, positions: NDArray[np.intp], scores: NDArray[np.float64]) -> int:
        """Raise unless every answer is right, and return how many are XGBoost's own.

        That is all of them at 32 bits. At 16 bits rounding may move a row across a threshold, and then
        the answer must be that of the rounded row.
        """
        expected = self._margins[positions]
        same = agree(scores, expected)
        if self.case.bits == 16 and not same.all():
            expected = self.forest.scores(quantised_keys(self.forest.schema, self.rows[positions]))
        check(scores, expected, str(self.case))
        return int(same.sum())


def write_rows(path: Path, rows: NDArray[np.float32]) -> None:
    """As CSV, under XGBoost's default feature names, with digits enough to give each float32 back."""
    header = ",".join(f"f{column}" for column in range(rows.shape[1]))
    np.savetxt(path, rows, fmt="%.9g", delimiter=",", header=header, comments="")
