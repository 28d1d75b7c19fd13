"""What a client may know of a model: how to present a row and how to read the scores."""

from dataclasses import dataclass

Label = str | int | float | bool


@dataclass(frozen=True)
class Feature:
    """One published input.

    `column` is its position among the model's own columns. With `categories`, a value is coded as its
    index there. `low` and `high` are the published range of a numeric feature at 16 bits.
    """

    name: str
    column: int
    categories: tuple[Label, ...] | None = None
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Schema:
    """The model's inputs and outputs.

    `columns` counts the model's own columns, of which `features` may publish only some. `named` says
    whether the model came with feature names. `link`, with its one parameter `link_scale`, turns the
    `outputs` scores into predictions. `classes` is None unless the model is a classifier.
    """

    features: tuple[Feature, ...]
    columns: int
    named: bool
    outputs: int
    link: str = "identity"
    link_scale: float = 1.0
    classes: tuple[Label, ...] | None = None
    bits: int = 32
