"""The kernel's netem on both ends of a veth pair."""

import math
from contextlib import ExitStack

from silentwood.simulations.networks.conditions import MTU, NetworkConditions
from silentwood.simulations.networks.namespaces import CLIENT_DEVICE, SERVER_DEVICE, Host, NamespaceNetwork

# Given any rate, netem keeps packets in order under jitter, as the other networks do.
_UNLIMITED_MBIT = 100_000
_FEWEST_PACKETS = 16


def netem_options(conditions: NetworkConditions) -> str:
    """For one direction. netem's limit counts the packets in flight as well as those that wait."""
    mbit = conditions.bandwidth_mbit or _UNLIMITED_MBIT
    held_seconds = conditions.queue_seconds + (conditions.rtt_ms + conditions.jitter_ms) / 2000
    limit = max(_FEWEST_PACKETS, math.ceil(mbit * 1e6 / 8 * held_seconds / MTU))
    return (
        f"limit {limit} delay {conditions.rtt_ms * 500:.0f}us {conditions.jitter_ms * 500:.0f}us "
        f"loss {conditions.loss_percent:f}% rate {mbit * 1e6:.0f}bit"
    )


class NetemNetwork(NamespaceNetwork):
    name = "netem"
    limits = "it models no competing traffic, reordering or bursts of loss"

    def _make_devices(self, owned: ExitStack, host: Host) -> None:
        host.run(f"ip link add name {SERVER_DEVICE} type veth peer name {CLIENT_DEVICE}")

    def _build(self, owned: ExitStack, congestion: str | None) -> None:
        super()._build(owned, congestion)
        # A kernel without netem refuses here, while another network can still be chosen.
        self._apply(NetworkConditions())

    def _apply(self, conditions: NetworkConditions) -> None:
        for host, device in self._ends:
            host.run(f"tc qdisc replace dev {device} root netem {netem_options(conditions)}")
