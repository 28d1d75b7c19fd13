"""Runs each `simulated_*.py` in a process of its own, since Numba chooses its simulator once and for all."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(not find_spec("numba_cuda"), reason="needs the extra silentwood[cuda]")

SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("kernels", "evaluator", "real_rings")]


@pytest.mark.parametrize("suite", ["card", *SLOW])
def test_in_the_simulator(suite):
    # NumPy warns of an int64 that overflows, where a GPU would wrap around in silence.
    options = ["-q", "-p", "no:cacheprovider", "-W", "error:overflow:RuntimeWarning"]
    command = [sys.executable, "-m", "pytest", *options, Path(__file__).with_name(f"simulated_{suite}.py")]
    environment = {**os.environ, "NUMBA_ENABLE_CUDASIM": "1", "PYTEST_ADDOPTS": ""}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
