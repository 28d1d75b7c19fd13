"""What a model's owner can say that its file does not."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from silentwood.errors import ModelError
from silentwood.forest.schema import Label, Schema

# For each feature of a schema, the categories of its column in the training rows, in the order of codes.
Categories = Callable[[Schema], list[tuple[Label, ...]]]


class Sorted(tuple[Label, ...]):
    """The distinct values of a column that keeps no order of its own."""


@dataclass(frozen=True)
class Reading:
    """The options of `silentwood.load` that apply while a model is read."""

    all_trees: bool = False
    missing: float | None = None
    base_margin: bool = False
    categories: Categories | None = None
    dtype: str | None = None
    # Whether the owner's own rows and answers will be checked afterwards.
    proven: bool = False

    @property
    def alters_answers(self) -> bool:
        """Whether the model is to answer otherwise than its plain `predict` does."""
        return self.all_trees or self.missing is not None or self.base_margin

    def refuse_dtype(self) -> None:
        if self.dtype:
            raise ModelError("only a pipeline's steps compute in the type of their input; leave out --dtype")

    def refuse_xgboost_options(self) -> None:
        if self.missing is not None and not math.isnan(self.missing):
            raise ModelError("only XGBoost models have a missing marker; leave out --missing")
        if self.base_margin:
            raise ModelError(
                "only XGBoost replaces its base score by a base margin; leave out --base-margin, and add "
                "LightGBM's init_score to the raw score as it is"
            )
