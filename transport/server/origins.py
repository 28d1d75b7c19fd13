"""The sites whose pages may open a socket, spelt as a browser spells them in its header `Origin`."""

import ipaddress
import re
from collections.abc import Iterable
from contextlib import suppress

from silentwood.errors import InputError

_ORIGIN = re.compile(
    r"(?P<scheme>[a-z][a-z0-9+.-]*)://(?P<host>\[[0-9a-f:]+\]|[a-z0-9_.-]+)(?::(?P<port>[0-9]{1,5}))?/?"
)
_USUAL_PORTS = {"http": 80, "https": 443}


def read_origins(given: str | Iterable[str]) -> frozenset[str]:
    return frozenset(map(_origin, [given] if isinstance(given, str) else given))


def _origin(text: str) -> str:
    match = _ORIGIN.fullmatch(text.lower()) if isinstance(text, str) else None
    if match and match["scheme"] not in ("file", "ws", "wss") and int(match["port"] or 0) <= 65535:
        scheme, host, port = match.groups()
        with suppress(ValueError):
            if host.startswith("["):
                host = f"[{ipaddress.IPv6Address(host[1:-1])}]"
            usual = port is None or int(port) == _USUAL_PORTS.get(scheme)
            return f"{scheme}://{host}" if usual else f"{scheme}://{host}:{int(port)}"
    raise InputError(
        f"{text!r} is not an origin: give the page's scheme, host and any port, in ASCII and with no path or "
        "wildcard, as in https://forms.example.org or http://127.0.0.1:8000"
    )
