"""Emulated networks, and benchmarks. `simulate` is public; it is imported on first use, as child processes
that only carry packets import this package too.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from silentwood.simulations.simulation import simulate

__all__ = ["simulate"]


def __getattr__(name: str) -> Any:
    if name != "simulate":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from silentwood.simulations.simulation import simulate

    return simulate
