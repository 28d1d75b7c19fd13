"""Publishing only the features that the trees test. Scores do not change."""

from dataclasses import replace

import numpy as np

from silentwood.forest.formulas.expressions import applied, formula_of, input_at, inputs_read
from silentwood.forest.model import LEAF, Forest
from silentwood.forest.schema import Feature, Schema


def used_features_only(forest: Forest) -> Forest:
    """The same forest on fewer features. One with no split keeps its first, as a query cannot be empty."""
    features = forest.schema.features
    used = sorted({index for tree in forest.trees for index in tree.feature.tolist()} - {LEAF}) or [0]
    # The spare last entry is where LEAF, as an index, finds itself.
    renumbered = np.full(len(features) + 1, LEAF, dtype=np.int32)
    renumbered[used] = np.arange(len(used))
    whole = len(features) if forest.schema.inputs else forest.schema.columns
    note = (
        f"publishing {len(used)} of {whole} features: "
        "clients learn which features the trees test, and so which they ignore"
    )
    return Forest(
        _with_only(forest.schema, [features[index] for index in used]),
        tuple(replace(tree, feature=renumbered[tree.feature]) for tree in forest.trees),
        forest.base,
        (*forest.notes, note),
        forest.wide and used_features_only(forest.wide),
    )


def _with_only(schema: Schema, features: list[Feature]) -> Schema:
    """And with only the inputs that their formulas read."""
    read = sorted({index for each in features if each.formula for index in inputs_read(each.formula)})
    inputs = [input_at(read.index(index) if index in read else 0) for index in range(len(schema.inputs))]
    kept = (replace(f, formula=f.formula and formula_of(applied(f.formula, inputs))) for f in features)
    return replace(schema, features=tuple(kept), inputs=tuple(schema.inputs[index] for index in read))
