"""What a client may know of a model: how to present a row and how to read the scores."""

import math
from dataclasses import dataclass

from silentwood.errors import MalformedError, ModelError

Label = str | int | float | bool

MAX_FEATURES = 8192
MAX_COLUMNS = 1 << 20
MAX_OUTPUTS = 1024
# A server could otherwise tell a prediction by the time that the client takes to write its label.
MAX_CLASS_LENGTH = 256
# With the missing, absent and unseen keys, the codes of a feature must fit 16 bits.
MAX_CATEGORIES = (1 << 16) - 3

CLASSIFIER_LINKS = ("identity", "sigmoid", "sigmoid_inclusive", "softmax", "hinge", "multilabel")
REGRESSOR_LINKS = ("identity", "sigmoid", "hinge", "exp", "softplus", "signed_square", "sorted", "expectiles")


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
    `rounds_integers`, at 64 bits, says that an array of integers is read as float32, as LightGBM reads it.
    """

    features: tuple[Feature, ...]
    columns: int
    named: bool
    outputs: int
    link: str = "identity"
    link_scale: float = 1.0
    classes: tuple[Label, ...] | None = None
    bits: int = 32
    rounds_integers: bool = False


def check_servable(schema: Schema) -> None:
    """Tell the model's owner, with a ModelError, of a schema that no client would accept."""
    if len(schema.features) > MAX_FEATURES:
        raise ModelError(
            f"the model has {len(schema.features)} features and at most {MAX_FEATURES} can be published; "
            "--used-features-only publishes only those that the trees test"
        )
    if fault := _fault(schema):
        raise ModelError(f"the model cannot be served: it has {fault}")


def check_schema(schema: Schema) -> None:
    """Raise MalformedError unless rows can be coded, and scores read, by a schema from a peer."""
    if fault := _fault(schema):
        raise MalformedError(f"the manifest has {fault}")


def _fault(schema: Schema) -> str | None:
    """The first thing wrong. It quotes no text, which a peer may have chosen."""
    count = len(schema.features)
    if not 1 <= count <= MAX_FEATURES:
        return f"{count} features, where 1 to {MAX_FEATURES} are allowed"
    if not count <= schema.columns <= MAX_COLUMNS:
        return f"{schema.columns} columns, where {count} to {MAX_COLUMNS} are allowed"
    if schema.bits not in (16, 32, 64):
        return f"a width of {schema.bits} bits, where 16, 32 and 64 are allowed"
    columns = {feature.column for feature in schema.features}
    if len(columns) < count or min(columns) < 0 or max(columns) >= schema.columns:
        return "a feature whose column is repeated or out of range"
    if schema.named and len({feature.name for feature in schema.features}) < count:
        return "two features of one name"
    for feature in schema.features:
        if fault := _feature_fault(feature, schema.bits):
            return f"{fault} in column {feature.column}"
    return _output_fault(schema)


def _feature_fault(feature: Feature, bits: int) -> str | None:
    if feature.categories is not None:
        if len(feature.categories) > MAX_CATEGORIES:
            return f"more than {MAX_CATEGORIES} categories"
        if not _distinct(feature.categories):
            return "a category that is repeated or NaN"
    if bits != 16 or feature.categories is not None:
        return None if feature.low is None and feature.high is None else "a needless range"
    if feature.low is None or feature.high is None or not 0 < feature.high - feature.low < math.inf:
        return "no usable range"
    return None


def _output_fault(schema: Schema) -> str | None:
    if not 1 <= schema.outputs <= MAX_OUTPUTS:
        return f"{schema.outputs} outputs, where 1 to {MAX_OUTPUTS} are allowed"
    if schema.link not in (REGRESSOR_LINKS if schema.classes is None else CLASSIFIER_LINKS):
        return "a link function that this version of SilentWood does not know"
    if not 0 < schema.link_scale < math.inf:
        return "a link scale that is not a positive number"
    if schema.classes is None:
        return None
    if any(len(str(label)) > MAX_CLASS_LENGTH for label in schema.classes):
        return f"a class label of over {MAX_CLASS_LENGTH} characters"
    binary = schema.outputs == 1 and len(schema.classes) == 2 and schema.link not in ("softmax", "multilabel")
    if not binary and len(schema.classes) != schema.outputs:
        return f"{len(schema.classes)} classes for {schema.outputs} outputs"
    return None if _distinct(schema.classes) else "a class that is repeated or NaN"


def _distinct(labels: tuple[Label, ...]) -> bool:
    return len({label for label in labels if label == label}) == len(labels)
