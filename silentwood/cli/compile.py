"""`silentwood compile`: a server's kernels ahead of time, so that no start waits for them."""

import importlib
import pkgutil

from silentwood.errors import BackendError


def command() -> None:
    """Compile a server's kernels for this machine, so that no start waits for them."""
    from silentwood import caching
    from silentwood.fhe.backends.registry import open_backend
    from silentwood.fhe.backends.rns import cpu

    for module in pkgutil.walk_packages(cpu.__path__, f"{cpu.__name__}."):
        importlib.import_module(module.name)
    importlib.import_module("silentwood.circuits.bulk.plan")  # It brings the kernels that plan a batch.
    backend = open_backend()
    if caching.unstored:
        raise BackendError("the kernels were compiled but could not be stored")
    print(f"the kernels of the {backend.name} backend are ready")
