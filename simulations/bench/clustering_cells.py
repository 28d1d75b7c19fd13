"""One clustering of one benchmark, measured. Metrics come from XGBoost's predictions, not from our own."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xgboost
from sklearn import metrics

from silentwood.api.cluster import cluster
from silentwood.simulations.bench.cases import INTENSITY
from silentwood.simulations.bench.datasets import Benchmarks, Part
from silentwood.simulations.bench.results import Cell
from silentwood.training.clustering.working_copy import working_copy_of


@dataclass(frozen=True)
class Run:
    """Unless `limited`, any distortion is allowed. Each labelled row is given `copies` times."""

    benchmark: str
    rounds: int
    depth: int
    seed: int = 0
    intensity: float = INTENSITY
    validation: float = 0.2
    limited: bool = True
    copies: int = 1

    def __str__(self) -> str:
        model = f"r{self.rounds}/d{self.depth}/seed{self.seed}/v{self.validation:g}"
        limit = "limited" if self.limited else "unlimited"
        return f"clustering/{self.benchmark}/{model}/s={self.intensity:g}/{limit}/x{self.copies}"

    @property
    def usual(self) -> bool:
        """Whether all but the model and the split are as the other tables have them."""
        return self == Run(self.benchmark, self.rounds, self.depth, self.seed)


def measure(benchmarks: Benchmarks, run: Run) -> Cell:
    split = benchmarks.split(run.benchmark, run.seed, run.validation)
    plain = benchmarks.model(run.benchmark, run.rounds, run.depth, run.seed, None, run.validation)
    train, validation = (
        (np.tile(rows, (run.copies, 1)), np.tile(labels, run.copies))
        for rows, labels in (split.train, split.validation)
    )
    options: dict[str, Any] = {} if run.limited else {"distortion": np.inf}
    started = time.process_time()
    # The guard is known to be blind on some benchmarks, and the tables are there to show the effect.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = cluster(plain, train, validation, intensity=run.intensity, seed=run.seed, **options)
    seconds = time.process_time() - started
    # Only these runs compile their models, which takes longer than most clusterings do.
    before, after = (result.before, result.after) if run.usual else ({}, {})
    return {
        "before": before | _judge(xgboost.Booster(model_file=plain), split.test),
        "after": after | _judge(result.model, split.test),
        "committed": result.committed,
        "aborted": result.aborted,
        "cpu_seconds": seconds,
        "labelled_rows": len(train[1]) + len(validation[1]),
    }


def _judge(booster: Any, test: Part) -> dict[str, float]:
    rows, labels = test
    chances = booster.inplace_predict(rows).astype(np.float64)
    if chances.ndim == 1:
        chances = np.column_stack([1 - chances, chances])
    chances /= chances.sum(axis=1, keepdims=True)
    ensemble = working_copy_of(booster, False, None).read()
    return {
        "nodes": ensemble.splits(),
        "clusters": ensemble.clusters(),
        "accuracy": float(np.mean(chances.argmax(axis=1) == labels)),
        "logloss": metrics.log_loss(labels, chances, labels=range(chances.shape[1])),
        "auc": float(np.mean([metrics.roc_auc_score(labels == c, chances[:, c]) for c in np.unique(labels)])),
    }
