"""The error of a simulation or a benchmark."""

from silentwood.errors import SilentWoodError


class SimulationError(SilentWoodError, RuntimeError):
    """A run could not be set up, or did not go as it must."""
