"""Half of the evaluation keys are made by a child that stood by, and all by the parent if that fails."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from silentwood import cli
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.client import key_makers
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.parameters import KeyPlan
from support.rings import INSECURE_PATHS


@pytest.fixture
def started(monkeypatch):
    children, popen = [], subprocess.Popen
    monkeypatch.setattr(key_makers, "usable_cores", lambda: 2)
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: children.append(popen(*a, **k)) or children[-1])
    return children


@pytest.fixture
def own_keys(monkeypatch):
    """Makes a keyring, tries each of its rotations, and counts the keys that the parent made."""
    made, create = [], key_makers._Maker._switching_key
    monkeypatch.setattr(key_makers._Maker, "_switching_key", lambda *a: made.append(a) or create(*a))

    def run(steps=(1, 2, 3, 4, 5)):
        made.clear()
        plan = KeyPlan(INSECURE_PATHS, 3, 5, tuple((step, 5 - step % 2) for step in steps))
        keyring, evaluator = SealKeyring(plan), open_backend("numba", 1).evaluator(INSECURE_PATHS)
        keys, slots = evaluator.load_keys(plan, keyring.evaluation_keys), np.arange(256)
        fresh = evaluator.drop(evaluator.load(keyring.encrypt(slots)), 4)
        for step in steps:
            turned = keyring.decrypt(evaluator.release(evaluator.rotate(fresh, step, keys), keys))
            assert turned.tolist() == np.roll(slots.reshape(2, -1), -step, axis=1).ravel().tolist()
        return len(made)

    return run


def test_a_child_makes_half_of_the_first_keys_and_then_ends(started, own_keys):
    with key_makers.standing_by():
        assert own_keys() == 3
        assert [child.returncode is None for child in started] == [False]
        assert own_keys() == 6


def test_a_few_keys_are_not_worth_it(started, own_keys):
    with key_makers.standing_by():
        assert own_keys((1, 2)) == 3
        assert started[0].returncode is not None


@pytest.mark.parametrize("fate", ["SIGKILL", "SIGSTOP"])
def test_the_parent_makes_all_if_the_child_dies_or_hangs(fate, started, own_keys, monkeypatch):
    monkeypatch.setattr(key_makers, "_PATIENCE_SECONDS", 0.1)
    with key_makers.standing_by():
        os.kill(started[0].pid, getattr(signal, fate))
        assert own_keys() == 6
        assert started[0].returncode is not None


def test_or_if_it_fails_once_it_has_been_asked(started, own_keys, monkeypatch):
    send = key_makers.Child.send
    monkeypatch.setattr(key_makers.Child, "send", lambda child, *_, **options: send(child, "fail", **options))
    with key_makers.standing_by():
        assert own_keys() == 6
        assert started[0].returncode is not None


def test_or_if_there_is_no_python(started, own_keys, monkeypatch):
    monkeypatch.setattr(sys, "executable", "")
    with key_makers.standing_by():
        assert own_keys() == 6


@pytest.mark.parametrize(
    ("line", "cores", "children"),
    [
        ("predict a", 2, 1),
        ("predict a", 1, 0),
        ("predict a --keys k", 2, 0),
        ("predict --keys=k a", 2, 0),
        ("serve a", 2, 0),
    ],
)
def test_a_child_stands_by_for_a_predict_that_keeps_no_keys(line, cores, children, started, monkeypatch):
    monkeypatch.setattr(key_makers, "usable_cores", lambda: cores)
    monkeypatch.setattr(sys, "argv", ["silentwood", *line.split()])
    monkeypatch.delitem(sys.modules, "silentwood.cli.predict", raising=False)
    with cli._help_with_keys(sys.argv[1]):
        assert [child.poll() for child in started] == [None] * children
    assert all(child.returncode is not None for child in started)
