"""Concrete ML as a measured peer. Its pins rule out our environment, so it runs in a Python of its own."""

import json
from pathlib import Path

import numpy as np

from silentwood.children import ChildError, OutOfTimeError, run_python
from silentwood.files import scratch_folder
from silentwood.simulations.bench.cases import ENOUGH_SECONDS, Case
from silentwood.simulations.bench.datasets import Partition
from silentwood.simulations.bench.results import Cell
from silentwood.simulations.errors import SimulationError

BITS = 8
_DRIVER = Path(__file__).with_name("concrete_driver.py")


def measure_concrete(python: Path, case: Case, split: Partition, rows: int, cap_seconds: float) -> Cell:
    """Train, compile, make keys, and time up to `rows` encrypted rows, all within the cap."""
    train, labels = split.train
    if np.isnan(train).any() or np.isnan(split.test[0]).any():
        return {"not_run": "Concrete ML takes no missing values"}
    with scratch_folder() as folder:
        np.savez(
            Path(folder, "task.npz"),
            train=train,
            labels=labels,
            rows=split.test[0][:rows],
            bits=BITS,
            rounds=case.rounds,
            depth=case.depth,
            enough_seconds=ENOUGH_SECONDS,
        )
        outcome = Path(folder, "outcome.json")
        try:
            run_python(
                _DRIVER,
                python=python.absolute(),
                cwd=folder,
                environment={"OMP_NUM_THREADS": str(case.threads)},
                seconds=cap_seconds,
            )
        except OutOfTimeError:
            if not outcome.exists():
                raise
        except ChildError as error:
            raise SimulationError(f"Concrete ML failed ({error}); it needs concrete-ml==1.9.0") from None
        return dict(json.loads(outcome.read_bytes()))
