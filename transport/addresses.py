"""HOST:PORT, and the rule that only loopback may go without TLS. Nothing here looks up a name."""

import ipaddress
import re
from dataclasses import dataclass

from silentwood.errors import InputError

DEFAULT_ADDRESS = "127.0.0.1:50051"
_ADDRESS = re.compile(r"(?:\[(?P<six>[0-9a-fA-F:.]+)\]|(?P<host>[A-Za-z0-9_.-]+)):(?P<port>[0-9]{1,5})")


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        match = _ADDRESS.fullmatch(text) if isinstance(text, str) else None
        if match is None or int(match["port"]) > 65535:
            raise InputError(
                f"{text!r} is not an address: write HOST:PORT, as in {DEFAULT_ADDRESS} or [::1]:50051"
            )
        return cls(match["six"] or match["host"], int(match["port"]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def for_listening(self) -> "Address":
        """gRPC would bind `localhost` twice, and take one success of the two for a free port."""
        return Address("127.0.0.1", self.port) if self.host.lower() == "localhost" else self

    def require_loopback(self, remedy: str) -> None:
        if not self.loopback:
            raise InputError(f"{self} is not a loopback address: {remedy}")
