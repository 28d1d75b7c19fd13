"""The paper's 13 benchmarks and `adult`: their rows, their seeded split, and cached models.

A model file's name holds every setting that made it, and a file appears only once it is whole.
"""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.files import replacing
from silentwood.simulations.bench.libraries import DEFAULT_SUFFIXES, LibraryName, save_default
from silentwood.training.fitting import fit_xgboost, save, split_rows

Part = tuple[NDArray[np.float32], NDArray[np.int64]]


@dataclass(frozen=True)
class _Source:
    """An OpenML data set. Class 1 is `positive`, or with `below_mean` a target under its mean."""

    identifier: int
    features: int
    positive: str | None = None
    below_mean: bool = False
    drop: tuple[str, ...] = ()
    missing: float | None = None
    text: bool = False
    classes: int = 2


SOURCES = {
    "spam": _Source(44, 57),
    "steel": _Source(1504, 33),
    "breast": _Source(1510, 30),
    "heart": _Source(1565, 13, missing=-9, classes=5),
    "defect": _Source(1053, 21, positive="true"),
    "bank": _Source(558, 32, below_mean=True),
    "pendigits": _Source(32, 16, positive="4"),
    "ailerons": _Source(296, 40, below_mean=True),
    "credit": _Source(4154, 29, drop=("Time",)),
    "satellite": _Source(40900, 36, positive="Anomaly"),
    "elevators": _Source(216, 18, below_mean=True),
    # The rows are sorted by class, so the ID would give the label away.
    "telescope": _Source(1120, 10, positive="h", drop=("ID",)),
    "mfeat": _Source(16, 64, classes=10),
    "adult": _Source(1590, 14, positive=">50K", text=True),
}
NAMES = tuple(name for name in SOURCES if name != "adult")


@dataclass(frozen=True)
class Partition:
    """Each part is (rows, labels). Rows are float32 with NaN for missing, and labels count from 0."""

    train: Part
    validation: Part
    test: Part


@dataclass(frozen=True)
class Benchmarks:
    """Reads `<name>.csv.gz` from `data`, or else from OpenML, and keeps what it makes under `work`."""

    work: Path
    data: Path | None = None

    def rows(self, name: str) -> Part:
        """Every row of a benchmark, in source order. Text becomes codes, in sorted order."""
        import pandas as pd

        if name not in SOURCES:
            raise InputError(f"there is no benchmark {name!r}: choose from {', '.join(SOURCES)}")
        path = (self.data or self.work / "data") / f"{name}.csv.gz"
        if not path.exists():
            if self.data is not None:
                raise InputError(f"{path} does not exist: add it, or name no data folder to use OpenML")
            _download(name, path)
        frame = pd.read_csv(path)
        if "label" not in frame:
            raise InputError(f"{path} has no column 'label': name the class column so")
        labels = frame.pop("label").to_numpy(np.int64)
        for column in frame.select_dtypes(exclude=["number", "bool"]):
            frame[column] = frame[column].astype("category").cat.codes
        return np.ascontiguousarray(frame.to_numpy(np.float32)), labels

    def split(self, name: str, seed: int = 0, validation: float = 0.2) -> Partition:
        """6:2:2 by default. The test rows depend on the seed alone, not on `validation`."""
        rows, labels = self.rows(name)
        parts = split_rows(labels, seed=seed, validation=validation, test=0.2, by_class=True)
        return Partition(*((rows[part], labels[part]) for part in parts))

    def test_rows(self, name: str, seed: int = 0) -> NDArray[np.float32]:
        """Rows that neither training nor clustering has seen."""
        return self.split(name, seed).test[0]

    def model(
        self,
        name: str,
        rounds: int = 100,
        depth: int = 7,
        seed: int = 0,
        intensity: float | None = None,
        validation: float = 0.2,
    ) -> Path:
        """The XGBoost model file, clustered if there is an `intensity`. It is made on first use."""
        kind = "plain" if intensity is None else f"clustered{intensity:g}"
        path = self.work / "models" / f"{name}-r{rounds}-d{depth}-seed{seed}-v{validation:g}-{kind}.json"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            split = self.split(name, seed, validation)
            if intensity is None:
                model = fit_xgboost(*split.train, rounds=rounds, depth=depth, seed=seed)
            else:
                from silentwood.api.cluster import cluster

                plain = self.model(name, rounds, depth, seed, None, validation)
                # The warnings of a blind guard are advice to a model's owner, which a benchmark cannot take.
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    result = cluster(plain, split.train, split.validation, intensity=intensity, seed=seed)
                model = result.model
            save(model, path)
        return path

    def default_model(self, name: str, library: LibraryName) -> Path:
        """The file of another library's classifier, with its defaults, trained on two thirds of the rows."""
        path = self.work / "models" / f"{name}-{library}.{DEFAULT_SUFFIXES[library]}"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            save_default(library, *self.split(name, validation=1 / 3 - 0.2).train, path)
        return path


def _download(name: str, path: Path) -> None:
    from sklearn.datasets import fetch_openml

    source = SOURCES[name]
    try:
        fetched = fetch_openml(data_id=source.identifier, as_frame=True, cache=False)
    except OSError as error:
        raise InputError(
            f"could not fetch {name} from OpenML ({error}): name a data folder that holds {path.name}"
        ) from error
    frame = fetched.data.drop(columns=list(source.drop), errors="ignore")
    frame = frame if source.text else frame.astype(float)
    if frame.shape[1] != source.features:
        raise InputError(
            f"OpenML data set {source.identifier} has {frame.shape[1]} features where {name} has "
            f"{source.features}: name a data folder that holds {path.name}"
        )
    frame = frame.mask(frame == source.missing).rename(columns=lambda column: column.rstrip(":"))
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        frame.assign(label=_classes(fetched.target, source)).to_csv(draft, index=False, compression="gzip")


def _classes(target: Any, source: _Source) -> NDArray[np.int64]:
    if source.positive is not None:
        return np.asarray(target.astype(str).str.lower() == source.positive.lower(), dtype=np.int64)
    numbers = np.asarray(target.astype(float))
    if source.below_mean:
        return np.asarray(numbers < numbers.mean(), dtype=np.int64)
    return np.asarray(np.unique(numbers, return_inverse=True)[1], dtype=np.int64)
