"""Networks by name, and the most faithful one that this machine allows."""

from silentwood.errors import InputError
from silentwood.simulations.networks.netem import NetemNetwork
from silentwood.simulations.networks.network import Network, NetworkError
from silentwood.simulations.networks.relay import RelayNetwork
from silentwood.simulations.networks.tun import TunNetwork

_BEST_FIRST: tuple[type[Network], ...] = (NetemNetwork, TunNetwork, RelayNetwork)
NETWORKS = ("auto", *(kind.name for kind in _BEST_FIRST))


def open_network(name: str = "auto", congestion: str | None = None) -> tuple[Network, list[str]]:
    """The network, and sentences for the user: why no better one was taken, and what it cannot model."""
    if name not in NETWORKS:
        raise InputError(f"there is no network {name!r}: choose one of {', '.join(NETWORKS)}")
    refusals = []
    for kind in _BEST_FIRST:
        if name in ("auto", kind.name):
            try:
                network = kind(congestion)
            except NetworkError as error:
                refusals.append(f"the {kind.name} network is not available: {error}")
            else:
                return network, [*refusals, f"using the {kind.name} network: {kind.limits}"]
    raise NetworkError("; ".join(refusals))
