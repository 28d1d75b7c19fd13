"""Publishing only the features that the trees test. Scores do not change."""

from dataclasses import replace

import numpy as np

from silentwood.forest.model import LEAF, Forest


def used_features_only(forest: Forest) -> Forest:
    """The same forest on fewer features. One with no split keeps its first, as a query cannot be empty."""
    features = forest.schema.features
    used = sorted({index for tree in forest.trees for index in tree.feature.tolist()} - {LEAF}) or [0]
    # The spare last entry is where LEAF, as an index, finds itself.
    renumbered = np.full(len(features) + 1, LEAF, dtype=np.int32)
    renumbered[used] = np.arange(len(used))
    note = (
        f"publishing {len(used)} of {forest.schema.columns} features: "
        "clients learn which features the trees test, and so which they ignore"
    )
    return Forest(
        replace(forest.schema, features=tuple(features[index] for index in used)),
        tuple(replace(tree, feature=renumbered[tree.feature]) for tree in forest.trees),
        forest.base,
        (*forest.notes, note),
        forest.wide and used_features_only(forest.wide),
    )
