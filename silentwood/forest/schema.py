"""What a client may know of a model: how to present a row and how to read the scores."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from silentwood.errors import MalformedError, ModelError
from silentwood.forest.formulas.language import Formula, formula_fault, size_fault

Label = str | int | float | bool

MAX_FEATURES = 8192
MAX_COLUMNS = 1 << 20
MAX_OUTPUTS = 1024
# A server could otherwise tell a prediction by the time that the client takes to write its label.
MAX_CLASS_LENGTH = 256
# With the missing, absent and unseen keys, the codes of a feature must fit 16 bits.
MAX_CATEGORIES = (1 << 16) - 3
# The most labels of a model that decides: by one score, and by a score for each.
MAX_BANDS = 64
MAX_RIVALS = 16

DECIDING_LINKS = {"band": MAX_BANDS, "winner": MAX_RIVALS}
CLASSIFIER_LINKS = ("identity", "sigmoid", "sigmoid_inclusive", "softmax", "hinge", "multilabel")
REGRESSOR_LINKS = ("identity", "sigmoid", "hinge", "exp", "softplus", "signed_square", "sorted", "expectiles")


@dataclass(frozen=True)
class Feature:
    """One published input.

    `column` is its position among the model's own columns. With `categories`, a value is coded as its
    index there. `low` and `high` are the published range of a numeric feature at 16 bits.

    With a `formula` it is *derived*: no column holds it, and the client computes it from the schema's
    `inputs`. Its `column` then lies beyond the real ones.
    """

    name: str
    column: int
    categories: tuple[Label, ...] | None = None
    low: float | None = None
    high: float | None = None
    formula: Formula | None = None


@dataclass(frozen=True)
class Schema:
    """The model's inputs and outputs.

    `columns` counts the model's own columns, of which `features` may publish only some. `named` says
    whether the model came with feature names. `link`, with its one parameter `link_scale`, turns the
    `outputs` scores into predictions. `classes` is None unless the model is a classifier.
    `rounds_integers`, at 64 bits, says that an array of integers is read as float32, as LightGBM reads it.

    `inputs` are the columns that derived features are computed from. They are not sent. With the link
    "formula", `formula` turns the scores into a regressor's predictions; or into the index of a classifier's
    label, followed by the probability of each class if it has any.

    With the link "band" or "winner" the model *decides*: a client's one output is the index of a label among
    the `classes`, and the scores behind it stay hidden.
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
    inputs: tuple[Feature, ...] = ()
    formula: Formula | None = None

    @property
    def decides(self) -> bool:
        return self.link in DECIDING_LINKS

    @property
    def formulas(self) -> list[Formula]:
        """Those of the derived features, and then that of the scores."""
        return [*filter(None, [*(feature.formula for feature in self.features), self.formula])]

    @property
    def read(self) -> tuple[Feature, ...]:
        """All that is taken from a row's cells: the features that are not derived, and then the `inputs`."""
        return (*(feature for feature in self.features if not feature.formula), *self.inputs)

    @property
    def given(self) -> "Schema":
        """The schema with a feature for each column that a client must give, and for nothing else."""
        if not self.inputs and len(self.read) == len(self.features):
            return self
        first = {feature.column: feature for feature in reversed(self.read)}
        return replace(self, features=tuple(first[column] for column in sorted(first)), inputs=())


def sorted_labels(labels: Iterable[Label]) -> tuple[Label, ...]:
    """In ascending order, with numbers before texts."""
    return tuple(sorted(labels, key=lambda label: (isinstance(label, str), label)))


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
    plain = [feature for feature in schema.features if not feature.formula]
    if not len(plain) <= schema.columns <= MAX_COLUMNS:
        return f"{schema.columns} columns, where {len(plain)} to {MAX_COLUMNS} are allowed"
    if schema.bits not in (16, 32, 64):
        return f"a width of {schema.bits} bits, where 16, 32 and 64 are allowed"
    columns = {feature.column for feature in plain}
    if len(columns) < len(plain) or not all(0 <= feature.column < schema.columns for feature in schema.read):
        return "a feature whose column is repeated or out of range"
    if schema.named and len({feature.name for feature in plain}) < len(plain):
        return "two features of one name"
    for feature in schema.features:
        if fault := _feature_fault(feature, schema.bits):
            return f"{fault} in column {feature.column}"
    return size_fault(schema.formulas) or _derived_fault(schema) or _output_fault(schema)


def _derived_fault(schema: Schema) -> str | None:
    if not schema.read or len(schema.inputs) > MAX_FEATURES:
        return f"formulas over {len(schema.inputs)} inputs, where 1 to {MAX_FEATURES} are allowed"
    # The time to read a cell depends a little on what it holds, which many readings would magnify.
    if len({(each.column, each.categories is None) for each in schema.inputs}) < len(schema.inputs):
        return "an input that is repeated"
    if any(each.formula or _feature_fault(each, 64) for each in schema.inputs):
        return "an input with a formula, a range or bad categories"
    names = {(each.column, each.name) for each in schema.read}
    if schema.named and not len(names) == len(dict(names)) == len({name for _, name in names}):
        return "a column with two names, or two columns of one name"
    for feature in schema.features:
        if not feature.formula:
            continue
        if feature.column < schema.columns or len(feature.formula.results) != 1:
            return "a derived feature that is also a column, or is not one value"
        if fault := formula_fault(feature.formula, len(schema.inputs)):
            return fault
    return None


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
    links = REGRESSOR_LINKS if schema.classes is None else (*CLASSIFIER_LINKS, *DECIDING_LINKS)
    if schema.link not in (("formula",) if schema.formula else links):
        return "a link function that this version of SilentWood does not know"
    if not 0 < schema.link_scale < math.inf:
        return "a link scale that is not a positive number"
    if schema.formula and (fault := _results_fault(schema, schema.formula)):
        return fault
    if schema.classes is None:
        return None
    if any(len(str(label)) > MAX_CLASS_LENGTH for label in schema.classes):
        return f"a class label of over {MAX_CLASS_LENGTH} characters"
    binary = schema.outputs == 1 and len(schema.classes) == 2 and schema.link not in ("softmax", "multilabel")
    if schema.decides:
        if schema.outputs != 1 or not 2 <= len(schema.classes) <= DECIDING_LINKS[schema.link]:
            return f"a decision of {schema.outputs} outputs among {len(schema.classes)} labels"
    elif not binary and not schema.formula and len(schema.classes) != schema.outputs:
        return f"{len(schema.classes)} classes for {schema.outputs} outputs"
    return None if _distinct(schema.classes) else "a class that is repeated or NaN"


def _results_fault(schema: Schema, formula: Formula) -> str | None:
    results, classes = len(formula.results), schema.classes
    if classes is None and results > MAX_OUTPUTS:
        return f"a formula with {results} results, where {MAX_OUTPUTS} are allowed"
    if classes is not None and not (1 <= len(classes) <= MAX_OUTPUTS and results in (1, 1 + len(classes))):
        return f"a formula with {results} results for {len(classes)} classes"
    return formula_fault(formula, schema.outputs)


def _distinct(labels: tuple[Label, ...]) -> bool:
    return len({label for label in labels if label == label}) == len(labels)
