"""Links by name, and the most faithful one that this machine allows."""

from silentwood.errors import InputError
from silentwood.simulations.networks.netem import NetemLink
from silentwood.simulations.networks.network import LinkError, Network
from silentwood.simulations.networks.relay import RelayLink
from silentwood.simulations.networks.tun import TunLink

_BEST_FIRST: tuple[type[Network], ...] = (NetemLink, TunLink, RelayLink)
LINKS = ("auto", *(kind.name for kind in _BEST_FIRST))


def open_link(name: str = "auto", congestion: str | None = None) -> tuple[Network, list[str]]:
    """The link, and sentences for the user: why no better one was taken, and what this one cannot model."""
    if name not in LINKS:
        raise InputError(f"there is no link {name!r}: choose one of {', '.join(LINKS)}")
    refusals = []
    for kind in _BEST_FIRST:
        if name in ("auto", kind.name):
            try:
                link = kind(congestion)
            except LinkError as error:
                refusals.append(f"the {kind.name} link is not available: {error}")
            else:
                return link, [*refusals, f"using the {kind.name} link: {kind.limits}"]
    raise LinkError("; ".join(refusals))
