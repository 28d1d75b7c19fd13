"""Faults to plant, so as to see that a check can fail. A fault is a function of a `monkeypatch`."""

import traceback

import pytest


def setting(owner, name, value):
    return lambda patch: patch.setattr(owner, name, value)


def wrapping(owner, name, wrap):
    return lambda patch: patch.setattr(owner, name, wrap(getattr(owner, name)))


def assert_caught(check, faults, monkeypatch):
    """The check passes as the code is, and fails with each fault."""
    check()
    for number, plant in enumerate(faults):
        with monkeypatch.context() as patch:
            plant(patch)
            try:
                check()
            except (AssertionError, pytest.fail.Exception) as error:
                *_, (frame, _) = traceback.walk_tb(error.__traceback__)
                if frame.f_globals["__name__"].startswith("silentwood."):
                    raise  # The fault tripped an assertion of the product's, so the check never judged it.
                continue
        pytest.fail(f"fault {number} was not caught")
