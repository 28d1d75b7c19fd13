"""A server's process ends with its parent, and a start that fails says why."""

import select
import signal
import subprocess
import sys

import pytest

from silentwood.transport.server.process import StartError, server_process


def test_the_wait_for_the_parent_leaves_stdin_free():
    script = (
        "import sys, time; from silentwood.transport.server import tethered\n"
        "tethered.stop_with_parent(); print(repr(sys.stdin.read()), flush=True); time.sleep(60)"
    )
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", script], stdin=pipe, stdout=pipe, text=True) as child:
        # A read of the parent's pipe would not return.
        assert select.select([child.stdout], [], [], 60)[0] and child.stdout.readline() == "''\n"
        child.stdin.close()
        assert child.wait() == -signal.SIGTERM


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo 'error: no such model' >&2; exit 1", "no such model"),
        ("""echo '{"event": "compiling"}' >&2; kill -9 $$""", "it was killed, perhaps for lack of memory"),
    ],
)
def test_a_start_that_fails_gives_the_cause(script, cause):
    starting = server_process("model.json", prefix=["sh", "-c", script])
    with pytest.raises(StartError, match=f"did not start: {cause}$"), starting:
        pass


def test_another_servers_secrets_are_not_inherited(monkeypatch):
    monkeypatch.setenv("SILENTWOOD_TOKENS", "for another")
    script = 'echo "listening on [$SILENTWOOD_TOKENS] [$SILENTWOOD_CLIENT_CA]"'
    given = {"SILENTWOOD_CLIENT_CA": "ours"}
    with server_process("model.json", prefix=["sh", "-c", script], environment=given) as server:
        assert server.address == "[] [ours]"


def test_a_wait_for_kernels_is_explained_once_and_has_an_end(capsys):
    script = """echo '{"event": "compiling"}' >&2; exec sleep 60"""
    starting = server_process("model.json", prefix=["sh", "-c", script], timeout=2)
    with pytest.raises(StartError, match="not listening after 2 seconds"), starting:
        pass
    assert capsys.readouterr().err.count("compiling its kernels") == 1
