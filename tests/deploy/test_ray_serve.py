"""deploy/ray on a real Ray. It listens on every interface, so it only runs where loopback is alone."""

import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from silentwood import InputError
from silentwood.parties.framing import MESSAGE_BYTES
from silentwood.protos.silentwood_pb2 import ServerMessage
from support import quick

pytestmark = pytest.mark.slow

TESTS = Path(__file__).parents[1]


@pytest.fixture
def ray_installed(require):
    require(importlib.util.find_spec("ray"), 'needs Ray Serve: pip install ".[ray]"')


@pytest.fixture
def isolated(require):
    """A command prefix. With process ids of its own too, all of Ray ends when the command does."""
    unshare, ip = shutil.which("unshare"), shutil.which("ip") or shutil.which("ip", path="/usr/sbin:/sbin")
    require(unshare and ip, "needs `unshare` and `ip`: install util-linux and iproute2")
    user = ["--user", "--map-root-user"] if os.geteuid() else []
    prefix = [unshare, *user, "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
    prefix += ["sh", "-c", '"$0" link set lo up && "$@"', ip]
    trial = subprocess.run([*prefix, "true"], capture_output=True, text=True)
    require(trial.returncode == 0, f"needs the privilege to make namespaces: {trial.stderr.strip()}")
    return prefix


def test_the_ordinary_client_on_a_cluster_that_grows_and_loses_a_replica(ray_installed, isolated, iris):
    model, rows, margins = iris
    # Short, for the sockets that Ray makes in it.
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        home = Path(folder)
        shutil.copytree(TESTS.parent / "deploy" / "ray", home / "app")
        shutil.copy(model, home / "app")
        np.savez(home / "oracle.npz", rows=rows, margins=margins)
        # Without this file Ray asks the clouds' metadata services where it is, even with statistics off.
        (home / "ray_bootstrap_config.yaml").write_text("{}")
        environment = {
            **{name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")},
            "HOME": folder,
            "PYTHONPATH": os.pathsep.join([str(TESTS), *sys.path]),
            "RAY_USAGE_STATS_ENABLED": "0",
            # Ray then takes loopback for its address, rather than look for a route to the internet.
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_SERVE_GRPC_MAX_MESSAGE_SIZE": str(MESSAGE_BYTES[ServerMessage]),
            # On a busy machine Ray would take its own proxy for dead.
            "RAY_SERVE_PROXY_READY_CHECK_TIMEOUT_S": "120",
            "RAY_SERVE_PROXY_HEALTH_CHECK_TIMEOUT_S": "120",
        }
        command = [*isolated, sys.executable, Path(__file__).with_name("on_ray.py")]
        # Ray gives a node a fixed 30 s to start, which a busy machine can miss. Nothing else is tried again.
        for _ in range(4):
            with (home / "output").open("w") as log:
                done = subprocess.run(
                    command, cwd=home, env=environment, stdout=log, stderr=log, timeout=1200
                )
            output = (home / "output").read_text()
            if "node timed out during startup" not in output:
                break
        assert done.returncode == 0, output[-10_000:]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"insecure": False}, "no TLS"),
        ({"insecure": "false"}, "no TLS"),
        ({"tls_cert": "server.pem"}, "'tls_cert' is not an option"),
        ({"budget": 5}, "give tokens"),
        ({"tokens": {"ward-3": "short"}}, "at least 16"),
        ({"workers": 0}, "at least 1"),
        ({"log_level": "loud"}, "log level"),
    ],
)
def test_a_bad_option_is_named_before_any_replica_starts(ray_installed, options, cause):
    from silentwood.transport.server.ray_serve import application

    with pytest.raises(InputError, match=cause):
        application(quick.forest(), **{"insecure": True, **options})
