"""Threads that share kernels and jobs. No test depends on how they are scheduled."""

import gc
import subprocess
import sys
import threading
import weakref

import pytest

from silentwood.fhe.backends.rns.cpu.team import Team


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("count", [0, 1, 2, 7])
def test_each_keeps_the_order(size, count):
    assert Team(size).each(lambda item: item * item, range(count)) == [item * item for item in range(count)]


def test_each_uses_every_thread():
    together = threading.Barrier(3)
    assert sorted(Team(3).each(lambda _: together.wait(60), range(3))) == [0, 1, 2]


@pytest.mark.parametrize("failing", range(5))
def test_each_passes_an_error_on_and_the_team_works_afterwards(failing):
    team = Team(2)
    with pytest.raises(IndexError):
        team.each(lambda item: [0][item == failing], range(5))
    assert team.each(str, range(4)) == ["0", "1", "2", "3"]


def test_each_needs_no_other_thread_and_leaves_nothing_with_it():
    team, free = Team(2), threading.Event()
    team._helpers().jobs.put(free.wait)
    held = {1, 2}
    alive = weakref.ref(held)
    assert team.each(held.__contains__, range(4)) == [False, True, True, False]
    del held
    gc.collect(0)
    assert alive() is None
    free.set()


def test_a_job_that_is_started_runs_before_it_is_asked_for():
    team, begun = Team(2), threading.Event()
    results = team.start([begun.set])
    assert begun.wait(60)
    assert results() == [None]


def test_a_team_rests_only_once_help_has_cost_more_than_it_saved():
    team, calls, millisecond = Team(2), [], 10**6
    for gain in (1, -3, 1):
        team._account(gain * millisecond)
    assert team._rests_until == 0
    for _ in range(5):
        team._account(-9 * millisecond)
    assert team._rests_until > 0

    team._rests_until += 10**12
    team.run(lambda _, thread: calls.append(thread), 2)
    together = threading.Barrier(2)
    team.each(lambda _: together.wait(60), range(2))
    assert calls == [0]


FORKED = """
import os, threading
from silentwood.fhe.backends.rns.cpu.team import Team

team = Team(2)
team.each(str, range(4))
if os.fork() == 0:
    together, threads = threading.Barrier(2, timeout=60), set()
    team.run(lambda _, thread: (threads.add(thread), together.wait()), 2)
    team.each(lambda _: together.wait(), range(2))
    print(sorted(threads), flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_a_team_that_was_made_before_a_fork_has_helpers_after_it():
    done = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True)
    assert done.stdout == "[0, 1]\n", done.stderr
