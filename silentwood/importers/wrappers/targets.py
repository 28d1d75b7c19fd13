"""A regressor that was trained on a transformed target, and the way back to the target's own units."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.formulas.expressions import Expression, operation, table
from silentwood.forest.model import Forest
from silentwood.importers.stand_ins import Reference, name_of
from silentwood.importers.wrappers.blend import Quantity, published
from silentwood.importers.wrappers.linear import nearest_kind, scaling, steps_of
from silentwood.importers.wrappers.members import Holder, sigmoid

Inverse = Callable[[Expression], Expression]


def _named(name: str) -> Inverse:
    return lambda x: operation(name, x)


# NumPy's and SciPy's functions, by name.
_FUNCTIONS: dict[str, Inverse] = {
    **{name: _named(name) for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt")},
    "exp2": lambda x: operation("power", 2, x),
    "exp10": lambda x: operation("power", 10, x),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "negative": lambda x: -x,
    "sinh": lambda x: (operation("expm1", x) - operation("expm1", -x)) / 2,
    "tanh": lambda x: sigmoid(x * 2) * 2 - 1,
    "expit": sigmoid,
}
# QuantileTransformer gives the extreme target for a normal quantile that is this near to either end.
_TAIL = 1e-7


def transformed_target(holder: Holder) -> Forest:
    values = holder.member(holder.fitted("regressor_")).predictions()
    for step in reversed(steps_of(holder.model.transformer_)):
        if nearest_kind(step) == "PowerTransformer" and step.standardize:
            values = _unscaled(step._scaler, values)
        if scaling(step):
            values = _unscaled(step, values)
        elif nearest_kind(step) == "FunctionTransformer" and step.inverse_func is None:
            continue
        elif inverses := _inverses(step, len(values)):
            shown = map(holder.blend.shown, values)
            values = published(inverse(x) for inverse, x in zip(inverses, shown, strict=True))
        elif "prediction" in (own := holder.reading.own_code).formulas:
            own.replaced.append(f"--derive turns the target back, in place of {_title(step)}")
        else:
            raise ModelError(
                f"the {holder.model.name} turns its target back with {_title(step)}, which SilentWood cannot "
                'read as a formula; say what it does, as in --derive "prediction = 10 ** prediction", and '
                "give --check"
            )
    return holder.blend.regressor(values)


def _title(step: Any) -> str:
    function = step.inverse_func if nearest_kind(step) == "FunctionTransformer" else None
    return (
        f"the function {getattr(function, 'name', name_of(function))!r:.60}"
        if function
        else f"a {name_of(step)!s:.60}"
    )


def _unscaled(scaler: Any, values: list[Quantity]) -> list[Quantity]:
    scaled = scaling(scaler)
    assert scaled
    return [value * scale + centre for value, scale, centre in zip(values, *scaled, strict=True)]


def _inverses(step: Any, targets: int) -> list[Inverse] | None:
    """One for each target, or None for a step that is not known."""
    match nearest_kind(step):
        case "FunctionTransformer":
            function = step.inverse_func
            known = isinstance(function, Reference) and not step.inv_kw_args and _is_numeric(function)
            return [_FUNCTIONS[function.name]] * targets if known and function.name in _FUNCTIONS else None
        case "PowerTransformer":
            inverse = _box_cox if step.method == "box-cox" else _yeo_johnson
            return [inverse(float(power)) for power in step.lambdas_]
        case "QuantileTransformer":
            normal = step.output_distribution == "normal"
            return [_quantile(step.references_, column, normal) for column in step.quantiles_.T]
    return None


def _is_numeric(function: Reference) -> bool:
    """Whether it is NumPy's or SciPy's own. A live function of SciPy's has no module."""
    return function.module.partition(".")[0] in ("numpy", "scipy") or isinstance(function.live, np.ufunc)


def _box_cox(power: float) -> Inverse:
    return lambda x: operation("exp", operation("log1p", x * power) / power if power else x)


def _yeo_johnson(power: float) -> Inverse:
    """Its two halves as a sum, in which one is always 0. Unlike a choice, that is plainly monotone."""

    def half(x: Expression, power: float) -> Expression:
        positive = operation("max", x, 0)
        return operation("expm1", operation("log1p", positive * power) / power if power else positive)

    return lambda x: half(x, power) - half(-x, 2 - power)


def _quantile(shares: Any, targets: Any, normal: bool) -> Inverse:
    if not normal or len(shares) < 2:
        return lambda x: table(x, shares, targets)
    # A leaf of the extreme target alone lies on the tail's edge, so the step there is moved a little inward.
    inner = [1.002 * _TAIL, *shares[1:-1], 1 - 1.002 * _TAIL]
    xs = [1.001 * _TAIL, *inner, 1 - 1.001 * _TAIL]
    ys = [targets[0], *np.interp(inner, shares, targets), targets[-1]]
    return lambda x: table(operation("erfc", x / -math.sqrt(2)) / 2, xs, ys)
