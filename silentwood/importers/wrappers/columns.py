"""Several forests restated over one set of features, so that a single query serves them all.

They were trained on the same columns, but need not read them alike. One may compare in float32 and another
in float64, and the folds of a calibration each know only the categories that they saw.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.model import Forest, Tree
from silentwood.forest.order_keys import ABSENT, MISSING, OrderKeys, key_values, order_key, order_keys
from silentwood.forest.schema import MAX_COLUMNS, Feature, Label, Schema, sorted_labels
from silentwood.importers.assembly import damaged
from silentwood.importers.moved_nodes import with_nodes_moved
from silentwood.importers.routing import Cuts
from silentwood.importers.stand_ins import plain_name
from silentwood.text import quoted


class Shared(NamedTuple):
    """The features of all the forests, in a `schema` at 32 bits. `indices` has those of each forest."""

    schema: Schema
    indices: list[list[int]]
    needs_wide: bool


def shared_features(forests: Sequence[Forest]) -> Shared:
    schemas = _aligned([forest.schema for forest in forests])
    readings: dict[int, list[Feature]] = {}
    for schema in schemas:
        for feature in schema.features:
            readings.setdefault(feature.column, []).append(feature)
    features = tuple(_one_reading(readings[column]) for column in sorted(readings))
    index = {feature.column: place for place, feature in enumerate(features)}
    exposed = (
        label
        for feature in features
        for each in readings[feature.column]
        for label in (each.categories or () if feature.categories is None else ())
    )
    return Shared(
        Schema(features, schemas[0].columns, all(schema.named for schema in schemas), outputs=1),
        [[index[feature.column] for feature in schema.features] for schema in schemas],
        any(forest.wide for forest in forests) or not all(map(is_single, exposed)),
    )


def is_single(label: Label) -> bool:
    """Whether float32 tells a number from its neighbours as categories."""
    return not isinstance(label, str) and abs(label) < 1 << 24 and float(np.float32(label)) == label


def _aligned(schemas: Sequence[Schema]) -> Sequence[Schema]:
    """With one numbering of columns. Only pipelines that begin with the owner's code may disagree."""
    pairs = {(f.column, plain_name(f.name)) for s in schemas for f in s.features if f.column < s.columns}
    named = all(schema.named for schema in schemas)
    if len({schema.columns for schema in schemas}) == 1 and (not named or len(dict(pairs)) == len(pairs)):
        return schemas
    if not named:
        raise damaged("its members take different numbers of columns")
    places = {name: place for place, name in enumerate(dict.fromkeys(name for _, name in sorted(pairs)))}

    def moved(feature: Feature) -> Feature:
        derived = feature.column >= MAX_COLUMNS
        return feature if derived else replace(feature, column=places[plain_name(feature.name)])

    return [replace(s, features=tuple(map(moved, s.features)), columns=len(places)) for s in schemas]


def _one_reading(features: Sequence[Feature]) -> Feature:
    """A column is a number if it is one to any member, and otherwise has the categories of them all."""
    first = max(features, key=lambda feature: " " in feature.name)
    vocabularies = {feature.categories for feature in features}
    if len(vocabularies) == 1:
        return first
    labels = {label for vocabulary in vocabularies for label in vocabulary or ()}
    if None not in vocabularies:
        return replace(first, categories=sorted_labels(labels))
    if any(isinstance(label, str) for label in labels):
        raise ModelError(
            f"column {quoted(first.name)} is text to one member and a number to another; "
            "convert it to numbers, and fit again"
        )
    return replace(first, categories=None)


def restated(
    forest: Forest, features: Sequence[Feature], indices: Sequence[int], bits: int
) -> tuple[Tree, ...]:
    """Its trees over these `features`, among which its own are at `indices`, at a width of `bits`."""
    moved: dict[tuple[int, Cuts], Cuts] = {}
    for index, tests in forest.tests().items():
        own, shared = forest.schema.features[index].categories, features[indices[index]].categories
        if own == shared and forest.schema.bits == bits:
            moved |= {(index, cuts): cuts for cuts in tests}
        elif own is None:
            places = _widened(sorted(set().union(*tests)))
            moved |= {(index, cuts): tuple(places[cut] for cut in cuts) for cuts in tests}
        else:
            ends, codes = _runs(own, shared, bits)
            keys = np.append(np.array([MISSING, ABSENT], np.uint64), order_keys(codes, forest.schema.bits))
            for cuts in tests:
                sides = np.searchsorted(np.array(cuts, np.uint64), keys) % 2
                moved[index, cuts] = tuple(ends[: len(keys) - 1][sides[:-1] != sides[1:]].tolist())
    return with_nodes_moved(forest, indices, moved)


def _runs(own: Sequence[Label], shared: Sequence[Label] | None, bits: int) -> tuple[OrderKeys, list[int]]:
    """The shared feature's order keys in runs that have one code of `own`: where each ends, and that code.

    The ends begin with those of a missing value and an absent one, which keep their meaning.
    """
    code, unseen = {label: index for index, label in enumerate(own)}, len(own)
    if shared is not None:
        ends = order_keys(np.arange(len(shared)), bits).tolist()
        codes = [code.get(label, unseen) for label in shared]
    else:
        # Each category is one number, and between them all are unseen.
        at = {int(order_keys(label, bits)): index for label, index in code.items()}
        ends = sorted({end for key in at for end in (key - 1, key)})
        codes = [at.get(end, unseen) for end in ends]
    return np.array([MISSING, ABSENT, *ends], dtype=np.uint64), [*codes, unseen]


def _widened(cuts: Sequence[int]) -> dict[int, int]:
    """For each cut at 32 bits, the highest order key at 64 whose value does not round to above it."""
    narrow = np.array(cuts, dtype=np.uint64)
    low = np.full(len(cuts), order_key(-np.inf, 64) - 1, dtype=np.uint64)
    high = np.full(len(cuts), order_key(np.inf, 64) + 1, dtype=np.uint64)
    for _ in range(64):
        middle = low + (high - low) // np.uint64(2)
        above = order_keys(key_values(middle, 64)) > narrow
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return dict(zip(cuts, np.where(narrow > ABSENT, low, narrow).tolist(), strict=True))
