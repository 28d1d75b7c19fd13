"""What a model's owner can say that its file does not."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from silentwood.errors import ModelError
from silentwood.forest.schema import Label, Schema

# For each feature of a schema, the categories of its column in the training rows, in the order of codes.
Categories = Callable[[Schema], list[tuple[Label, ...]]]
# The one raw column of a pipeline whose first step gives nothing but derived features. No client has it.
NO_COLUMN = "\0"


class Sorted(tuple[Label, ...]):
    """The distinct values of a column that keeps no order of its own."""


class Fill(NamedTuple):
    """An imputer puts `value` for a `marker` in a raw `column`. With None, that is any missing value."""

    column: str
    marker: Label | None
    value: Label


@dataclass(frozen=True)
class OwnCode:
    """What may stand in for the owner's code, and what readers find as they use it.

    `formulas` has the name of each one of `--derive`, and `header` those of the raw columns of `--check`.
    A reader adds a sentence to `replaced` for each step that it leaves to formulas. From then on a Forest
    is not the whole model, and cannot be checked against it. A pipeline names its raw columns in `columns`.

    What such steps make is listed in `derived`, as a formula's index and the fills that came before the step.
    The nth is the feature whose column is `MAX_COLUMNS` + n.
    """

    formulas: tuple[str, ...] = ()
    header: list[str] = field(default_factory=list)
    replaced: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    derived: list[tuple[int, tuple[Fill, ...]]] = field(default_factory=list)


@dataclass(frozen=True)
class Habits:
    """What pipelines find out about the rows of training, so that a model around them is asked alike.

    These are names of raw columns: `singles` were float32, and `nones` held None for a missing value.
    """

    singles: set[str] = field(default_factory=set)
    nones: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Reading:
    """The options of `silentwood.load` that apply while a model is read."""

    all_trees: bool = False
    missing: float | None = None
    base_margin: bool = False
    categories: Categories | None = None
    dtype: str | None = None
    # Whether the owner's own rows and answers will be checked afterwards.
    proven: bool = field(default=False, compare=False)
    own_code: OwnCode = field(default_factory=OwnCode, compare=False)
    habits: Habits = field(default_factory=Habits, compare=False)
    # For a member of an ensemble. An option that it cannot use may be meant for another.
    shared: bool = False

    @property
    def alters_answers(self) -> bool:
        """Whether the model is to answer otherwise than its plain `predict` does."""
        return self.all_trees or self.missing is not None or self.base_margin

    def refuse_dtype(self) -> None:
        if self.dtype and not (self.shared or self.own_code.formulas):
            raise ModelError("only steps and formulas compute in the type of their input; leave out --dtype")

    def refuse_xgboost_options(self) -> None:
        if self.missing is not None and not (math.isnan(self.missing) or self.shared):
            raise ModelError("only XGBoost models have a missing marker; leave out --missing")
        if self.base_margin:
            raise ModelError(
                "only XGBoost replaces its base score by a base margin; leave out --base-margin, and add "
                "LightGBM's init_score to the raw score as it is"
            )
