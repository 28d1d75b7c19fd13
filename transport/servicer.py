"""The public path of `Servicer`."""

from silentwood.transport.server.servicer import Servicer

__all__ = ["Servicer"]
