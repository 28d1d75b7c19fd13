"""As the first process of a container, a command still ends when it is told to."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import grpc
import pytest
import xgboost

from support.processes import descendants
from support.streams import RawStream

UNSHARE = ["unshare", "--map-root-user", "--pid", "--fork", "--kill-child"]


@contextmanager
def as_pid_1(*arguments):
    """Gives the process that waits for the command, and a way to signal the command as `docker stop` does."""
    if not shutil.which("unshare") or subprocess.run([*UNSHARE, "true"], capture_output=True).returncode:
        pytest.skip("needs a namespace for process ids")
    command, pipe = [*UNSHARE, sys.executable, "-m", "silentwood", *arguments], subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            yield process, lambda number: os.kill(min(descendants(process.pid)), number)
        finally:
            process.kill()


@pytest.mark.parametrize(
    "command", [["serve", "model.json", "--tokens"], ["predict", "rows", "--token-file"]]
)
def test_sigterm_ends_a_command_that_is_still_starting(command, tmp_path):
    os.mkfifo(slow := tmp_path / "slow")
    # Opening it returns once the command is waiting to read it.
    with as_pid_1(*command, slow) as (process, send), slow.open("w"):
        send(signal.SIGTERM)
        assert process.wait(60) == 128 + signal.SIGTERM


@pytest.mark.slow
@pytest.mark.parametrize("second", [signal.SIGTERM, signal.SIGINT])
def test_a_second_signal_ends_the_drain(second, tmp_path):
    xgboost.XGBRegressor(n_estimators=1, n_jobs=1).fit([[0], [1]], [0, 1]).save_model(tmp_path / "model.json")
    options = ["--listen", "127.0.0.1:0", "--drain", "600", "--idle-timeout", "600"]
    with (
        as_pid_1("serve", tmp_path / "model.json", *options) as (process, send),
        grpc.insecure_channel(process.stdout.readline().split()[-1]) as channel,
    ):
        stalled = RawStream(channel)
        grpc.channel_ready_future(channel).result(60)
        RawStream(channel).send([b"noise"]).status()  # The server has met the first stream by now.
        send(signal.SIGTERM)
        assert '"streams": 0' not in next(line for line in process.stderr if '"draining"' in line)
        send(second)
        assert process.wait(60) == 128 + second
        assert stalled.status() == grpc.StatusCode.UNAVAILABLE
