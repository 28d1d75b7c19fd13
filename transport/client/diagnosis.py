"""Why a server cannot be reached, and what to do, from the little that gRPC says."""

import ipaddress
import os
import re
from dataclasses import dataclass

from silentwood.text import one_line
from silentwood.transport.addresses import Address

_PREAMBLE = re.compile(r".*(last error|ipv[46]:\S+|OPENSSL_internal): ?")
# In TLS 1.3 a client's certificate is judged after its handshake is over, so it sees only a hang-up.
_HUNG_UP = re.compile(r"socket closed|connection reset|broken pipe|end of tcp stream|_alert_", re.IGNORECASE)


def _first_set(*names: str) -> tuple[str, str]:
    return next(((name, os.environ[name]) for name in names if name in os.environ), ("", ""))


def _covers(entry: str, host: str) -> bool:
    try:
        return "/" in entry and ipaddress.ip_address(host) in ipaddress.ip_network(entry, strict=False)
    except ValueError:
        return False


def proxy_for(address: Address) -> str:
    """The proxy that gRPC takes from the environment, without its password, or "" for none."""
    name, value = _first_set("grpc_proxy", "https_proxy", "http_proxy")
    if address.loopback or not value.startswith("http://"):
        return ""
    entries = [
        entry.strip().lower() for entry in _first_set("no_grpc_proxy", "no_proxy")[1].split(",") if entry
    ]
    if any(address.host.lower().endswith(entry) or _covers(entry, address.host) for entry in entries):
        return ""
    return f"{one_line(value.removeprefix('http://').rpartition('@')[2].rstrip('/'))}, from {name}"


def cause_of(detail: str) -> str:
    """gRPC's account of a failure, without its preamble."""
    return (
        "connection refused"
        if "Connection refused" in detail
        else _PREAMBLE.sub("", detail).removesuffix(": OK")
    )


@dataclass(frozen=True)
class Endpoint:
    """A server, and how it is dialled. `certified` says that the client has a certificate to show."""

    address: Address
    tls: bool
    certified: bool
    proxy: str

    def __str__(self) -> str:
        return f"{self.address} through the proxy {self.proxy}" if self.proxy else str(self.address)

    def unreachable(self, detail: str, reached: bool) -> str:
        """One line. `reached` says that the server has answered before, so the set-up is not at fault."""
        cause = cause_of(detail)
        remedy = self._remedy(cause, reached)
        if self.proxy:
            remedy += f"; to go past the proxy, set no_grpc_proxy={self.address.host} (gRPC ignores NO_PROXY)"
        return f"cannot reach {self} ({cause}): {remedy}"

    def _remedy(self, cause: str, reached: bool) -> str:
        if cause == "connection refused":
            listener = "the proxy" if self.proxy else "`silentwood serve`"
            return f"check the address, and that {listener} is running"
        if not self.tls:
            return (
                "check that the server is up"
                if reached
                else "check the address, and whether the server needs TLS"
            )
        if "CERTIFICATE_VERIFY_FAILED" in cause:
            return "the server's certificates are out of date, or from an authority that --tls-ca must name"
        if "Hostname Verification" in cause:
            return f"the server's certificates do not name {self.address.host}; use a name that they do"
        if "WRONG_VERSION_NUMBER" in cause:
            return "the server does not use TLS; check the address"
        if _HUNG_UP.search(cause) and not reached:
            if self.certified:
                return (
                    "the server hung up, as it does on a client certificate that is out of date or not from "
                    "the authority that it trusts; check --tls-cert with its owner"
                )
            return (
                "the server hung up, as it does when it needs a client certificate and gets none; give "
                "--tls-cert and --tls-key"
            )
        return "check the address, that the server uses TLS, and both sides' certificates"
