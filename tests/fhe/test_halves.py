"""Keys that a forked child helps to make, in a process that has no other threads."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores"
)

SCRIPT = """
import os
from silentwood.fhe import codec
from silentwood.fhe.client.halves import forking, joined
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.parameters import PACKED_PATHS, KeyPlan

parent = os.getpid()

def whose(item):
    return b"%d%s " % (item, b"" if os.getpid() == parent else b"*")

def fatal(item):
    return whose(item) if os.getpid() == parent or item < 3 else os._exit(1)

with forking():
    assert joined(whose, range(4)) == b"0 1 2* 3* "
    assert joined(fatal, range(4)) == b"0 1 2 3 "
    plan = KeyPlan(PACKED_PATHS, 3, 3, ((1, 3),))
    keys = codec.unpack_keys(SealKeyring(plan).evaluation_keys, plan)
assert joined(whose, range(2)) == b"0 1 "
assert len({pair.seed for key in keys.switching.values() for pair in key}) == 6
"""


def test_a_child_does_half_with_its_own_randomness_and_its_death_loses_nothing():
    environment = {name: value for name, value in os.environ.items() if name != "GRPC_ENABLE_FORK_SUPPORT"}
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
