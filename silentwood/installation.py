"""A client can be installed alone. Whatever then needs more says what to install."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from silentwood.errors import SilentWoodError

# What only the complete installation has: each package by the name under which it is imported.
BEYOND_A_CLIENT = {
    "grpc_health": "grpcio-health-checking",
    "grpc_reflection": "grpcio-reflection",
    "llvmlite": "numba",
    "matplotlib": "matplotlib",
    "numba": "numba",
    "openpyxl": "openpyxl",
    "pandas": "pandas",
    "prometheus_client": "prometheus-client",
    "pyarrow": "pyarrow",
    "scipy": "scipy",
    "sklearn": "scikit-learn",
    "skops": "skops",
    "websockets": "websockets",
    "xgboost": "xgboost",
    "yaml": "pyyaml",
}


class NotInstalledError(SilentWoodError, ModuleNotFoundError):
    """This needs more than a client's installation."""


def complete() -> bool:
    return all(map(find_spec, BEYOND_A_CLIENT))


def advice(error: BaseException, subject: str) -> str | None:
    """What to install, if the error is the lack of one of those packages."""
    if not isinstance(error, ModuleNotFoundError) or error.name not in BEYOND_A_CLIENT:
        return None
    return (
        f"{subject} needs {BEYOND_A_CLIENT[error.name]}, which a client's installation leaves out: "
        "run `pip install .` in SilentWood's source folder for all of it"
    )


@contextmanager
def needing_more(subject: str) -> Iterator[None]:
    """Around a block or a function that may import what a client lacks."""
    try:
        yield
    except ModuleNotFoundError as error:
        if needed := advice(error, subject):
            raise NotInstalledError(needed, name=error.name) from None
        raise
