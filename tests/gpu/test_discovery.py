"""Choosing a backend, with the package and the driver stood in for."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from silentwood.errors import BackendError
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.backends.rns.gpu import discovery
from support.boosters import trained


@pytest.fixture
def machine(monkeypatch):
    def equip(package=True, driver=True, status=0, gpus=1):
        def count(pointer):
            pointer._obj.value = gpus
            return 0

        def load(name):
            if not driver:
                raise OSError(name)
            return SimpleNamespace(cuInit=lambda _: status, cuDeviceGetCount=count)

        monkeypatch.setattr(discovery, "find_spec", lambda _: package or None)
        monkeypatch.setattr(discovery, "ctypes", SimpleNamespace(**{**vars(discovery.ctypes), "CDLL": load}))

    monkeypatch.setattr(discovery, "open_gpu", discovery.open_gpu.__wrapped__)
    return equip


@pytest.mark.parametrize(
    ("lack", "message"),
    [
        ({"package": False}, r"numba-cuda: install silentwood\[cuda\]"),
        ({"driver": False}, "needs an NVIDIA driver"),
        ({"status": 803}, "CUDA error 803"),
        ({"status": 100}, "needs a GPU"),
        ({"gpus": 0}, "needs a GPU"),
    ],
)
def test_cuda_says_what_is_missing_and_auto_says_nothing(machine, lack, message, caplog):
    machine(**lack)
    with pytest.raises(BackendError, match=message):
        open_backend("cuda")
    assert open_backend("auto", 1).name == "numba"
    assert not caplog.records


def test_a_gpu_that_starts_is_taken_unless_the_cpu_is_named(machine, monkeypatch):
    machine()
    monkeypatch.setattr(discovery, "_start", lambda: SimpleNamespace(name="cuda"))
    assert [open_backend(name, 1).name for name in ("auto", "cuda", "numba")] == ["cuda", "cuda", "numba"]


def test_a_gpu_that_fails_to_start_is_one_line_and_auto_warns(machine, monkeypatch, caplog):
    def start():
        raise ImportError("no libnvvm\non this machine")

    machine()
    monkeypatch.setattr(discovery, "_start", start)
    with pytest.raises(BackendError, match=r"\(ImportError: no libnvvm on this machine\)"):
        open_backend("cuda")
    assert open_backend("auto", 1).name == "numba"
    assert "libnvvm" in caplog.text


@pytest.mark.parametrize(
    ("text", "free", "mib"), [("", 80 << 10, 8192), ("", 4096, 3072), ("4096", 4096, 4096)]
)
def test_the_reservation(text, free, mib, monkeypatch):
    monkeypatch.setenv("SILENTWOOD_GPU_MIB", text)
    assert discovery.reservation(free << 20) == mib << 20


@pytest.mark.parametrize("text", ["0", "-1", "2.5", "2G", "4097"])
def test_a_bad_reservation_is_refused(text, monkeypatch):
    monkeypatch.setenv("SILENTWOOD_GPU_MIB", text)
    with pytest.raises(BackendError, match="from 1 to the 4096 MiB"):
        discovery.reservation(4096 << 20)


def without_a_gpu(*arguments):
    environment = {**os.environ, "CUDA_VISIBLE_DEVICES": ""}
    return subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True)


def test_looking_for_a_gpu_does_not_import_numba():
    code = "import sys, silentwood.fhe.backends.registry as r"
    code += "; print(r._working_gpu(), 'numba' in sys.modules)"
    assert without_a_gpu("-c", code).stdout.split() == ["None", "False"]


def test_serve_exits_with_one_line(tmp_path):
    trained(rounds=1)[0].save_model(model := tmp_path / "model.json")
    run = without_a_gpu("-m", "silentwood", "serve", model, "--backend", "cuda", "--listen", "127.0.0.1:0")
    assert (run.returncode, run.stdout, run.stderr.count("\n")) == (1, "", 1)
    assert run.stderr.startswith("error: the ") and "choose the numba backend" in run.stderr
