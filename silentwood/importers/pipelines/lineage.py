"""Where each column inside a pipeline comes from. Every one is a function of a single raw column.

A value is always held as a 64-bit order key. While a raw column with a vocabulary is intact, that is the
order key of its code.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.order_keys import OrderKeys
from silentwood.forest.schema import Label, sorted_labels
from silentwood.importers.assembly import labels_of
from silentwood.importers.routing import Positions

# Pairs of an output's index and a value of that output's source, to the values of those outputs.
Stage = Callable[[Positions, OrderKeys], OrderKeys]


@dataclass(eq=False)
class Raw:
    """A column as clients send it, and what the steps have told of it.

    It is `numeric` if some step takes it as a number, `binned` if one has thresholds of its own for it, and
    `fine` if one can tell apart two values that round to one float32. `fills` are the constants that replace
    its NaNs. `recorded` is its float type in training, if a step has kept that. It is `averaged` if an
    imputer fills it with a mean or a median, and so makes floats of it. It is `indicated` if a
    MissingIndicator reads it, which takes text as well as numbers. It is `whole` if a step has kept that
    it held integers. It `may_hold_nan` if an imputer would have filled NaN in training, and left no trace.
    """

    position: int
    name: str
    categories: set[Label] | None = None
    markers: set[Label] = field(default_factory=set)
    fills: set[Label] = field(default_factory=set)
    recorded: str | None = None
    numeric: bool = False
    fine: bool = False
    binned: bool = False
    averaged: bool = False
    indicated: bool = False
    held_none: bool = False
    held_nan: bool = False
    may_hold_nan: bool = False
    whole: bool = False

    def learn(self, categories: Iterable[Any]) -> None:
        """Take in what an encoder knows."""
        known = list(categories)
        if any(isinstance(category, np.datetime64 | np.timedelta64) for category in known):
            raise ModelError(f"column {self.name!r:.60} has dates as categories; train on them as text")
        self.held_none |= any(category is None for category in known)
        self.held_nan |= any(category != category for category in known)
        labels = labels_of(category for category in known if category is not None and category == category)
        self.categories = (self.categories or set()) | set(labels)
        self.held_nan |= bool(self.fills & self.categories)

    @cached_property
    def vocabulary(self) -> tuple[Label, ...] | None:
        """What is published, sorted so that its order tells nothing. Read it once every step is traced."""
        if self.numeric and any(isinstance(category, str) for category in self.categories or ()):
            raise ModelError(
                f"column {self.name!r:.60} is text to one step and a number to another; "
                "convert it to numbers, and fit again"
            )
        worded = any(isinstance(marker, str) for marker in self.markers) or (
            self.indicated and not self.markers
        )
        if self.numeric or (self.categories is None and not worded):
            return None
        words = (self.categories or set()) | self.markers
        return sorted_labels(words)


@dataclass(frozen=True, eq=False)
class Column:
    """Output `index` of `stage`, as a function of `source`. With no stage, it is the raw column.

    The function is monotone between `edges`. An `intact` column still holds the raw values, apart from those
    that an imputer has filled. `arithmetic` names the float type in which its stage rounds, if it does.
    A `rough` one is monotone only in exact arithmetic, and as floats it may step back a little.
    An imputer's has `filled`: the value that it takes for missing, and the one that it puts in its place.
    """

    raw: Raw
    dtype: np.dtype[Any]
    intact: bool = True
    source: "Column | None" = None
    stage: Stage | None = None
    index: int = 0
    edges: Sequence[float] = ()
    arithmetic: str | None = None
    rough: bool = False
    filled: tuple[Any, Any] | None = None

    @property
    def vocabulary(self) -> tuple[Label, ...] | None:
        return self.raw.vocabulary if self.intact else None

    def lineage(self) -> Iterator["Column"]:
        """This column and those behind it, back to the raw one."""
        column: Column | None = self
        while column is not None:
            yield column
            column = column.source

    def values(self, order_keys: OrderKeys) -> OrderKeys:
        """What these values of the raw column become here."""
        if self.source is None or self.stage is None:
            return order_keys
        return self.stage(np.full(len(order_keys), self.index), self.source.values(order_keys))

    def take_as_number(self, *, fine: bool = True) -> None:
        """Record that a step reads this column as a number, and whether all of its digits count."""
        self.raw.numeric |= self.intact
        self.raw.fine |= self.intact and fine


@dataclass(frozen=True)
class Matrix:
    """What one step hands to the next. In a `sparse` one, an entry may be `ABSENT`."""

    columns: Sequence[Column]
    sparse: bool = False


class RowKind(NamedTuple):
    """The raw rows that a trace is of. The columns at `singles` are float32, and the others float64.

    If the owner has `stated` their type, that holds, and not what a step recorded in training.
    """

    singles: Collection[int] = ()
    stated: bool = False
    sparse: bool = False


@dataclass(frozen=True)
class Journal:
    """What tracing gathers: the `answers` that the server gives where a step would raise."""

    rows: RowKind
    answers: set[str] = field(default_factory=set)
