"""Splitting rows, fitting XGBoost or AdaBoost on them, and saving the result. A seed repeats all of it."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.intp]


def split_rows(
    labels: NDArray[Any], *, seed: int, validation: float, test: float, by_class: bool
) -> tuple[Rows, Rows, Rows]:
    """Training, validation and test row numbers. With `by_class`, each class is shared out in proportion.

    A class always keeps a training row, and the test rows do not depend on `validation`.
    """
    order = np.random.default_rng(seed).permutation(len(labels))
    groups = np.unique(labels[order], return_inverse=True)[1] if by_class else np.zeros(len(order), int)
    part = np.zeros(len(order), dtype=int)
    for group in range(groups.max(initial=-1) + 1):
        members = np.flatnonzero(groups == group)
        tested = min(round(test * len(members)), len(members) - 1)
        held = min(tested + round(validation * len(members)), len(members) - 1)
        part[members[:tested]] = 2
        part[members[tested:held]] = 1
    return order[part == 0], order[part == 1], order[part == 2]


def fit(rows: Any, labels: NDArray[Any], *, rounds: int, depth: int, seed: int) -> Any:
    """An XGBoost classifier."""
    import xgboost

    return xgboost.XGBClassifier(n_estimators=rounds, max_depth=depth, random_state=seed).fit(rows, labels)


def save(model: Any, path: Path) -> None:
    """Write a model whole or not at all."""
    with replacing(path) as draft:
        model.save_model(draft)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft beside `path`, with the same suffix, that takes its place if the block succeeds."""
    draft = path.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
