"""The options of clustering, checked once. Light enough for the command line to import."""

import math
from dataclasses import dataclass

from silentwood.errors import InputError
from silentwood.training.clustering.ensemble import Loss
from silentwood.training.clustering.losses import METRICS

# Against the labels every step also carries training on, so it must be short or the model overfits.
_LEARNING_RATES = {"predictions": 0.5, "labels": 0.05}


@dataclass(frozen=True)
class Settings:
    """`guard` names a validation metric, and `refit` what the leaves are re-optimised against.

    None stands for the default that suits the model, or the `refit`.
    """

    intensity: float = 0.2
    guard: str | None = None
    tolerance: float = 0.0
    refit: str = "predictions"
    learning_rate: float | None = None
    regularisation: float = 1.0
    seed: int = 0
    distortion: float = 1e-4

    def __post_init__(self) -> None:
        if self.refit not in _LEARNING_RATES:
            raise InputError(
                f"leaves cannot be refitted to {self.refit!r}: use {' or '.join(_LEARNING_RATES)}"
            )
        if self.guard is not None and self.guard not in (guards := set().union(*METRICS.values())):
            raise InputError(f"there is no guard {self.guard!r}: choose from {', '.join(sorted(guards))}")
        for name, share in (("intensity", self.intensity), ("learning rate", self.rate)):
            if not 0 <= share <= 1:
                raise InputError(f"the {name} is {share}: give a number from 0 to 1")
        if not self.distortion >= 0:
            raise InputError(f"the distortion is {self.distortion}: give 0 or more, or inf for no limit")
        for name in ("tolerance", "regularisation", "seed"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"the {name} is {getattr(self, name)}: give a finite number, 0 or more")

    @property
    def rate(self) -> float:
        return float(_LEARNING_RATES[self.refit] if self.learning_rate is None else self.learning_rate)

    def guard_for(self, loss: Loss) -> str:
        """The guard's name, if it can judge a model with this loss."""
        if self.guard is None:
            return next(iter(METRICS[loss]))
        if self.guard not in METRICS[loss]:
            raise InputError(
                f"the guard {self.guard} cannot judge this model: use {' or '.join(METRICS[loss])}"
            )
        return self.guard
