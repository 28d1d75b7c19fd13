"""Networks really delay, limit and lose, and leave nothing behind. Noise only adds time: bounds are lower."""

import os
import random
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from silentwood.errors import InputError
from silentwood.simulations.networks.choice import open_network
from silentwood.simulations.networks.conditions import Direction, NetworkConditions
from silentwood.simulations.networks.netem import NetemNetwork, netem_options
from silentwood.simulations.networks.network import NetworkError
from silentwood.simulations.networks.relay import RelayNetwork
from silentwood.simulations.networks.tun import TunNetwork
from support.processes import descendants, wait_until_gone

RECEIVER = """
import hashlib, socket, sys
listener = socket.create_server((sys.argv[1], 0))
print(listener.getsockname()[1], flush=True)
connection, _ = listener.accept()
connection.sendall(hashlib.sha256(connection.makefile("rb").read()).digest())
"""
SENDER = """
import hashlib, os, socket, sys, time
host, port = sys.argv[1].split(":")
data = os.urandom(int(sys.argv[2]))
connection = socket.create_connection((host, int(port)))
start = time.perf_counter()
connection.sendall(data)
connection.shutdown(socket.SHUT_WR)
assert connection.makefile("rb").read() == hashlib.sha256(data).digest()
print(time.perf_counter() - start)
"""


def opened(name, congestion=None):
    try:
        return open_network(name, congestion)[0]
    except NetworkError as error:
        # Set where the kernel is known to allow them all.
        if os.environ.get("EVERY_NETWORK"):
            raise
        pytest.skip(str(error))


def transfer_seconds(network, size):
    command = [*network.server_prefix, sys.executable, "-c", RECEIVER, network.server_host]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as receiver:
        try:
            address = network.route(f"{network.server_host}:{int(receiver.stdout.readline())}")
            command = [*network.client_prefix, sys.executable, "-c", SENDER, address, str(size)]
            return float(subprocess.check_output(command, timeout=120))
        finally:
            receiver.kill()


@pytest.mark.parametrize(
    "settings",
    [
        {"rtt_ms": -1},
        {"rtt_ms": float("nan")},
        {"bandwidth_mbit": 0},
        {"rtt_ms": 10, "jitter_ms": 11},
        {"loss_percent": 100},
    ],
)
def test_impossible_conditions_are_refused(settings):
    with pytest.raises(InputError, match="must be"):
        NetworkConditions(**settings)


def test_a_bottleneck_spaces_packets_and_drops_when_its_queue_is_full():
    direction = Direction(NetworkConditions(rtt_ms=100, bandwidth_mbit=8))
    arrivals = [direction.due(0, 1000) for _ in range(300) if not direction.drops(0)]
    assert arrivals[:3] == pytest.approx([0.051, 0.052, 0.053])
    assert len(arrivals) in (100, 101)
    assert not direction.drops(0.01)


def test_jitter_fills_its_range_and_never_reorders():
    direction = Direction(NetworkConditions(rtt_ms=100, jitter_ms=40), random.Random(1))
    delays = [direction.due(second, 1) - second for second in range(500)]
    assert 0.030 <= min(delays) < 0.031 and 0.069 < max(delays) <= 0.070
    burst = [direction.due(1000, 1) for _ in range(100)]
    assert burst == sorted(burst)


def test_loss_has_the_rate_asked_for():
    direction = Direction(NetworkConditions(loss_percent=5), random.Random(2))
    assert 900 < sum(direction.drops(0) for _ in range(20_000)) < 1100


def test_netem_gets_half_of_the_delay_each_way():
    options = netem_options(NetworkConditions(rtt_ms=100, bandwidth_mbit=12, jitter_ms=20, loss_percent=0.5))
    assert options == "limit 160 delay 50000us 10000us loss 0.500000% rate 12000000bit"


@pytest.mark.parametrize("name", ["netem", "tun", "relay"])
def test_a_network_delays_and_limits_bandwidth_and_keeps_the_bytes(name):
    with opened(name) as network:
        assert 200 <= network.shape(NetworkConditions(rtt_ms=200, bandwidth_mbit=2)) <= 210
        assert transfer_seconds(network, 250_000) > 1.2


@pytest.mark.parametrize("name", ["netem", "tun"])
def test_slow_start_is_real_between_namespaces(name):
    with opened(name, "reno") as network:
        network.shape(NetworkConditions(rtt_ms=60))
        # From ten segments, a window that doubles takes five round trips to carry 400 kB.
        assert transfer_seconds(network, 400_000) > 4 * 0.06


@pytest.mark.parametrize("name", ["netem", "tun"])
def test_tcp_recovers_what_a_network_loses(name):
    with opened(name) as network:
        network.shape(NetworkConditions(rtt_ms=2, loss_percent=3))
        transfer_seconds(network, 1_000_000)
        counters = subprocess.check_output([*network.client_prefix, "cat", "/proc/net/snmp"], text=True)
    names, values = (line.split() for line in counters.splitlines() if line.startswith("Tcp:"))
    assert int(values[names.index("RetransSegs")]) >= 5


def test_the_relay_refuses_what_it_cannot_model():
    with RelayNetwork() as network, pytest.raises(NetworkError, match="cannot model loss"):
        network.shape(NetworkConditions(loss_percent=1))
    with pytest.raises(NetworkError, match="cannot model congestion"):
        open_network("relay", "cubic")


def test_a_network_that_does_not_delay_is_caught():
    class Idle(RelayNetwork):
        def _apply(self, conditions):
            pass

    with Idle() as network, pytest.raises(NetworkError, match="in place of 2000"):
        network.shape(NetworkConditions(rtt_ms=2000))


def test_the_best_network_available_is_taken_and_explained(monkeypatch):
    def refuse(self, owned, congestion):
        raise NetworkError("not here")

    monkeypatch.setattr(NetemNetwork, "_build", refuse)
    monkeypatch.setattr(TunNetwork, "_build", refuse)
    network, notes = open_network()
    with network:
        assert network.name == "relay"
    assert notes[:2] == [f"the {name} network is not available: not here" for name in ("netem", "tun")]
    assert "cannot model" in notes[2]
    with pytest.raises(NetworkError, match="tun network is not available"):
        open_network("tun")


def test_the_hosts_reach_only_each_other_and_the_machine_is_untouched():
    before = socket.if_nameindex(), descendants(os.getpid())
    with opened("tun") as network:
        assert socket.if_nameindex() == before[0]
        for prefix in (network.server_prefix, network.client_prefix):
            routes = subprocess.check_output([*prefix, "cat", "/proc/net/route"], text=True).splitlines()
            assert [route.split()[7] for route in routes[1:]] == ["FFFFFFFF"]
    assert (socket.if_nameindex(), descendants(os.getpid())) == before


@pytest.mark.skipif(not Path("/proc").exists(), reason="needs /proc")
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_nothing_outlives_its_owner(ending):
    script = (
        "import signal, time; from silentwood.simulations.networks.choice import open_network\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "with open_network()[0]: print(flush=True); time.sleep(120)"
    )
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", script], stdout=pipe, stderr=pipe) as owner:
        owner.stdout.readline()
        started = descendants(owner.pid)
        owner.send_signal(ending)
    assert started
    wait_until_gone(started)
