"""A quick server in a process of its own, which can kill itself at a chosen step of the protocol.

`python -m support.doomed [STEP COUNT]` reads its address from stdin, so that a spare can wait with its
imports done. A step is a body and `partly received`, `received` or `answered`: computed, but not sent.
"""

import os
import signal
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

from silentwood.parties import terms
from silentwood.parties.server.session import Session
from silentwood.protos.silentwood_pb2 import ClientMessage
from support import quick

# Every step, in order. The later ones come some rows into a job.
FATES = [
    ("hello received", 1),
    ("keys partly received", 2),
    ("keys received", 1),
    ("keys answered", 1),
    ("query received", 7),
    ("query answered", 7),
    ("reply received", 7),
    ("reply answered", 7),
]


@contextmanager
def spare(*fate):
    command = [sys.executable, "-m", "support.doomed", *map(str, fate)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=Path(__file__).parents[1], **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def listen(process, address="127.0.0.1:0"):
    print(address, file=process.stdin, flush=True)
    return process.stdout.readline().strip()


def _die_at(step, count):
    accept, seen = Session.accept, Counter()

    def reach(name):
        seen[name] += 1
        if name == step and seen[name] == count:
            os.kill(os.getpid(), signal.SIGKILL)

    def fatal_accept(session, message):
        body, work = ClientMessage.FromString(message).WhichOneof("body"), accept(session, message)
        reach(f"{body} {'received' if work else 'partly received'}")
        return work and work._replace(run=lambda: (work.run(), reach(f"{body} answered"))[0])

    Session.accept = fatal_accept


if __name__ == "__main__":
    terms.keys_size = quick.keys_size
    if sys.argv[1:]:
        _die_at(sys.argv[1], int(sys.argv[2]))
    with quick.serve(quick.forest(), input()) as server:
        print(server.address, flush=True)
        sys.stdin.read()
