"""A `DictVectorizer` as the first step. It passes numbers on, and makes dummies such as `town=Oslo` of text.

So the rest of the pipeline is a model of dummies, and the vectorizer's own names say which they are.
"""

from dataclasses import replace

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.model import Forest
from silentwood.forest.schema import Label
from silentwood.importers.assembly import with_names
from silentwood.importers.dummies import undone
from silentwood.importers.dummy_names import Dummies, loose_name
from silentwood.importers.pipelines.step_copies import blaming
from silentwood.importers.pipelines.tracing import mismatch
from silentwood.importers.stand_ins import StandIn
from silentwood.text import listed

_NOTE = (
    "clients send the columns of the DictVectorizer's records, and an unseen text gives zeros; a missing "
    "number is NaN, so for a key that your records leave out they must send what the model then gets"
)


def behind_vectorizer(forest: Forest, vectorizer: StandIn, proven: bool) -> Forest:
    """`forest` takes what the vectorizer gives. With `proven`, its answers will be checked."""
    with blaming(vectorizer):
        state = vectorizer.state
        names, separator = [*map(str, state["feature_names_"])], state["separator"]
        parts = [name.partition(separator) for name in names]
        kind, sparse = str(getattr(state["dtype"], "name", state["dtype"])), bool(state["sparse"])
    if len(names) != forest.schema.columns:
        raise mismatch(f"its DictVectorizer gives {len(names)} columns for {forest.schema.columns}")
    if kind not in ("float", "float64") and (kind != "float32" or forest.wide):
        raise ModelError(
            f"the DictVectorizer rounds numbers to {kind:.20}; leave its dtype unset, and fit again"
        )
    rows: dict[str, tuple[Label, ...]] = {column: () for column, _, _ in parts}
    if len({*map(loose_name, rows)}) < len(rows):
        raise ModelError("the DictVectorizer has keys that differ only in case or spaces; rename one of them")
    found: dict[str, Dummies] = {}
    for name, (column, is_text, value) in zip(names, parts, strict=True):
        if is_text:
            found.setdefault(column, Dummies(column, column + separator)).marks[name] = value
    rows |= {column: tuple(map(str, each.marks.values())) for column, each in found.items()}
    # Under a text's own key it puts any value that is no text, which is NaN for a missing one.
    if mixed := [name for name in names if name in found]:
        if not proven:
            raise ModelError(
                f"the DictVectorizer saw text in {listed(mixed)}, and also numbers or missing values; give "
                "--check if they were missing values, or else make them text and fit again"
            )
        for name in mixed:
            found[name].marks[name] = None
    raw = undone(with_names(_unnamed(forest), names), [*found.values()], rows, sparse, missing_as=np.nan)
    return replace(raw, notes=(*forest.notes, _NOTE))


def _unnamed(forest: Forest) -> Forest:
    """It takes the vectorizer's columns by position, whatever it calls them."""
    wide = forest.wide and _unnamed(forest.wide)
    return replace(forest, schema=replace(forest.schema, named=False), wide=wide)
