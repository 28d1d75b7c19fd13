"""NumPy's own functions, as a FunctionTransformer applies them to each number."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from silentwood.importers.stand_ins import Reference, StandIn

# Each is monotone, or NaN throughout, between these.
EDGES = (-1.0, 0.0, 1.0)

# A sparse matrix takes the first of these, which leave a zero as it is.
_SPARSE = "log1p expm1 sqrt tanh sinh arctan arcsinh arcsin arctanh absolute abs sign floor ceil rint trunc"
_DENSE = (
    "log log2 log10 exp exp2 cbrt arccos arccosh square fabs negative round around round_ clip nan_to_num"
)
# Where NumPy's releases define them. `numpy.ma` and `numpy.emath` have others of the same names.
_HOMES = ("numpy.core", "numpy._core", "numpy.lib.type_check", "numpy.lib._type_check_impl")
_OPTIONS = ("a_min", "a_max", "min", "max", "decimals", "nan", "posinf", "neginf")


@dataclass(frozen=True)
class NumpyFunction:
    name: str
    options: dict[str, Any]

    def transform(self, rows: Any) -> Any:
        if sparse.issparse(rows) and self.name not in _SPARSE.split():
            raise TypeError(f"numpy.{self.name} takes no sparse matrix")
        return getattr(np, self.name.removesuffix("_"))(rows, **self.options)


def function_of(step: StandIn) -> NumpyFunction | None:
    """What a FunctionTransformer applies, if that is one of those above, with one number for each option."""
    named, options = step.func, step.state.get("kw_args") or {}
    if not isinstance(named, Reference) or named.name not in f"{_SPARSE} {_DENSE}".split():
        return None
    if named.live is None:
        genuine = named.module == "numpy" or named.module.startswith(_HOMES)
    else:
        genuine = named.live is getattr(np, named.name, None)
    plain = all(name in _OPTIONS and isinstance(value, Real | None) for name, value in options.items())
    return NumpyFunction(named.name, options) if genuine and plain else None
