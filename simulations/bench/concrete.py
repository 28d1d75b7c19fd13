"""Concrete ML as a measured peer. Its pins rule out our environment, so it runs in a Python of its own."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from silentwood.simulations.bench.cases import ENOUGH_SECONDS, Case
from silentwood.simulations.bench.datasets import Partition
from silentwood.simulations.bench.results import Cell
from silentwood.simulations.child_process import OutOfTimeError, SimulationError

BITS = 8
_DRIVER = Path(__file__).with_name("concrete_driver.py")


def measure_concrete(python: Path, case: Case, split: Partition, rows: int, cap_seconds: float) -> Cell:
    """Train, compile, make keys, and time up to `rows` encrypted rows, all within the cap."""
    train, labels = split.train
    if np.isnan(train).any() or np.isnan(split.test[0]).any():
        return {"not_run": "Concrete ML takes no missing values"}
    with tempfile.TemporaryDirectory(prefix="silentwood-") as folder:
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
            # As text, since a script's own folder, where our modules are, would lead the import path.
            done = subprocess.run(
                [python.absolute(), "-c", _DRIVER.read_text(encoding="utf-8")],
                cwd=folder,
                env={**os.environ, "OMP_NUM_THREADS": str(case.threads)},
                capture_output=True,
                text=True,
                timeout=cap_seconds,
            )
        except subprocess.TimeoutExpired:
            if not outcome.exists():
                raise OutOfTimeError("Concrete ML did not answer in time") from None
        else:
            if done.returncode:
                said = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
                raise SimulationError(f"Concrete ML failed ({said[-1]}); it needs concrete-ml==1.9.0")
        return dict(json.loads(outcome.read_bytes()))
