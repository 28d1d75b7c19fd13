"""The public path of the Ray Serve application."""

from silentwood.transport.server.ray_serve import application

__all__ = ["application"]
