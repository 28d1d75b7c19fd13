"""A batch is encrypted by the parent and its children, and by the parent alone if they fail."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from silentwood import children
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.client import encrypters
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.parameters import KeyPlan
from support.batches import SMALL_RINGS

COUNT = 50
# A head start, and then a third of the rest.
SHARE = 8 + 14


@pytest.fixture
def encrypt(monkeypatch):
    """Checks every ciphertext, and counts those that the parent made. `midway` is given the children."""
    ring = SMALL_RINGS["bulk"][0]
    keyring, evaluator = SealKeyring(KeyPlan(ring, 3)), open_backend("numba", 1).evaluator(ring)
    keys = evaluator.load_keys(keyring.plan, keyring.evaluation_keys)
    own, alone, started, popen = [], keyring.encrypt, [], subprocess.Popen
    keyring.encrypt = lambda values: own.append(values) or alone(values)
    monkeypatch.setattr(encrypters, "spare_cores", lambda: 2)
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1])

    def run(midway=lambda started: None, after=10):
        opened = []
        for data in keyring.encrypt_each((np.full(256, value) for value in range(COUNT)), COUNT):
            opened.append(keyring.decrypt(evaluator.release(evaluator.load(data), keys))[0])
            if len(opened) == after:
                midway(started)
        assert opened == list(range(COUNT))
        assert all(child.returncode is not None for child in started)
        return len(own)

    return run


def customise(code, folder, monkeypatch):
    (folder / "sitecustomize.py").write_text(code)
    monkeypatch.syspath_prepend(folder)


def test_children_take_a_share_whatever_is_on_the_path_and_whatever_is_printed(
    encrypt, tmp_path, monkeypatch
):
    printing = "import os; print('a banner', flush=True); os.write(1, b'\\xff' * 99999); print('held back')"
    customise(printing, tmp_path, monkeypatch)
    monkeypatch.setattr(sys, "path", [*sys.path, Path("notebooks"), b"bytes", None, "a\0b"])
    assert encrypt() == SHARE


@pytest.mark.parametrize(
    "code", ["import os; os._exit(3)", "import sys; sys.modules['tenseal'] = None", "while True: print()"]
)
def test_the_parent_does_it_all_if_no_child_gets_going(code, encrypt, tmp_path, monkeypatch):
    customise(code, tmp_path, monkeypatch)
    monkeypatch.setattr(encrypters, "_PATIENCE_SECONDS", 0.5)
    assert encrypt() == COUNT


@pytest.mark.parametrize("executable", [None, "", "/no/such/python", "/bin/cat"])
def test_or_if_there_is_no_python(executable, encrypt, monkeypatch):
    monkeypatch.setattr(sys, "executable", executable)
    assert encrypt() == COUNT


def test_or_if_no_thread_can_be_started(encrypt, monkeypatch):
    def start(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Timer, "start", start)
    assert encrypt() == COUNT


@pytest.mark.parametrize(("fate", "after"), [("SIGKILL", 10), ("SIGSTOP", 10), ("SIGKILL", COUNT - 12)])
def test_the_parent_does_the_rest_if_a_child_dies_or_hangs(fate, after, encrypt, monkeypatch):
    def strike(started):
        monkeypatch.setattr(encrypters, "_PATIENCE_SECONDS", 1)
        os.kill(started[0].pid, getattr(signal, fate))

    # The children had made two in three since the head start, and may have been up to six ahead.
    theirs = (after - 8) * 2 // 3
    assert COUNT - theirs - 6 <= encrypt(strike, after) <= COUNT - theirs


def test_a_pipe_that_cannot_be_widened_serves_as_it_is(encrypt, monkeypatch):
    monkeypatch.setattr(children, "_PIPE_BYTES", -1)
    assert encrypt() == SHARE


@pytest.mark.parametrize(("cores", "spare"), [(1, 0), (2, 1), (4, 3), (64, 3)])
def test_the_parent_keeps_a_core(cores, spare, monkeypatch):
    monkeypatch.setattr(encrypters, "usable_cores", lambda: cores)
    assert encrypters.spare_cores() == spare
