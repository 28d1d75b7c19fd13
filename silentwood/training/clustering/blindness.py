"""When a validation set cannot tell a harmful merge from a harmless one."""

from collections.abc import Iterator

import numpy as np

from silentwood.training.clustering.trial import Sample

_FEW_ROWS = 100
_FEW_OF_A_CLASS = 10
_LOPSIDED = 0.95


def blind_spots(train: Sample, validation: Sample, guard: str, classifies: bool) -> Iterator[str]:
    """A warning for each reason to doubt the guard."""
    rows, targets = validation
    seen = {row.tobytes() for row in train[0]}
    # Where features take few values, fresh rows repeat training rows just as those repeat each other.
    if len(seen) > len(train[0]) / 2 and sum(row.tobytes() in seen for row in rows) > 0.9 * len(rows):
        yield "the guard is blind: the validation rows are also training rows; give other rows"
    finer = "; use more rows, or the guard logloss" if guard == "accuracy" else "; use more rows"
    if len(rows) < _FEW_ROWS:
        yield f"the guard is nearly blind with only {len(rows)} validation rows{finer}"
    elif classifies:
        counts = np.array([np.count_nonzero(targets == label) for label in np.union1d(train[1], targets)])
        if guard == "accuracy" and counts.max() >= _LOPSIDED * len(rows):
            yield (
                f"the accuracy guard is nearly blind: always answering one class scores "
                f"{counts.max() / len(rows):.2%} on the validation rows; use the guard logloss or auc"
            )
        elif counts.min() < _FEW_OF_A_CLASS:
            yield f"the guard is nearly blind to a class with {counts.min()} of the validation rows{finer}"
