"""Emulated networks, and benchmarks. `simulate` is public; it is imported on first use, as child processes
that only carry packets import this package too.
"""

from typing import TYPE_CHECKING, Any

from silentwood.installation import needing_more

if TYPE_CHECKING:
    from silentwood.simulations.simulation import simulate

__all__ = ["simulate"]


def __getattr__(name: str) -> Any:
    if name != "simulate":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with needing_more("simulate"):
        from silentwood.simulations.simulation import simulate

    return simulate
