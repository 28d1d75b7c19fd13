"""From trees as a library stores them to a Forest. Nothing that comes out is cyclic, dangling or infinite."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from silentwood.errors import ModelError
from silentwood.forest.model import LEAF, Forest, Tree
from silentwood.forest.rounding import rounded
from silentwood.forest.schema import MAX_CATEGORIES, MAX_COLUMNS, MAX_OUTPUTS, Feature, Label, Schema
from silentwood.importers.routing import Cuts, Positions, Rule, Sides, Split, route
from silentwood.importers.stand_ins import name_of

MAX_NODES = 1 << 23

Router = Callable[[Split, int], tuple[list[Cuts], Sides]]


@dataclass(frozen=True)
class NativeTree:
    """Arrays over nodes, with the root at 0. A leaf has a negative `left`, and its split is not read.

    `categories` has the set of each categorical split, by node.
    """

    left: Positions
    right: Positions
    feature: Positions
    threshold: NDArray[np.float64]
    default_left: Sides
    values: NDArray[np.float64]
    categories: Mapping[int, frozenset[int]]
    mode: Positions | None = None
    output: int = 0


def damaged(cause: str) -> ModelError:
    return ModelError(f"the model is damaged: {cause}; save it again from the library that trained it")


def none_and_nan(column: str, held: str, way_out: str = "") -> ModelError:
    return ModelError(
        f"column {column!r:.60} {held} both None and NaN in training, which the model tells apart and a "
        f"query cannot; make them one with fillna(numpy.nan), and fit again{way_out}"
    )


def note_on_none(columns: Sequence[str]) -> str:
    return f"a missing value counts as None, as in training, in: {', '.join(map(repr, columns)):.200}"


def with_names(forest: Forest, names: Sequence[str] | None) -> Forest:
    """A model that was given an array, with the names of the frame that the array was made of."""
    schema = forest.schema
    if names is None or schema.named or len(names) != schema.columns:
        return forest
    features = tuple(
        replace(f, name=str(names[f.column])) if f.column < len(names) else f for f in schema.features
    )
    wide = forest.wide and with_names(forest.wide, names)
    return replace(forest, schema=replace(schema, features=features, named=True), wide=wide)


def check_counts(columns: int, outputs: int) -> None:
    """Refuse sizes that a file merely claims, before anything is allocated for them."""
    for count, limit, what in [(columns, MAX_COLUMNS, "features"), (outputs, MAX_OUTPUTS, "outputs")]:
        if not 1 <= count <= limit:
            raise ModelError(f"the model has {count} {what}, and SilentWood reads 1 to {limit}")


def _reachable(left: Positions, right: Positions) -> Positions:
    """The nodes under the root, level by level. Pruning leaves others behind."""
    children, levels, count = np.column_stack([left, right]), [np.zeros(1, np.int64)], 1
    while count <= len(left) and len(level := children[levels[-1][left[levels[-1]] >= 0]].ravel()):
        if not 0 <= level.min() <= level.max() < len(left):
            raise damaged("a node's child does not exist")
        levels.append(level)
        count += len(level)
    order = np.concatenate(levels)
    if np.bincount(order).max() > 1:
        raise damaged("a tree has a cycle or a node with two parents")
    return order


def bitset_members(words: NDArray[np.uint32]) -> frozenset[int]:
    """The categories of a set stored as a bit for each, lowest first."""
    bits = np.unpackbits(words.astype("<u4").view(np.uint8), bitorder="little")
    return frozenset(np.flatnonzero(bits).tolist())


def labels_of(values: Iterable[Any]) -> tuple[Label, ...]:
    """Classes or categories as plain Python values."""
    some = islice(values, MAX_COLUMNS + 1)
    labels = tuple(value.item() if isinstance(value, np.generic) else value for value in some)
    if len(labels) > MAX_COLUMNS:
        raise ModelError(f"the model has over {MAX_COLUMNS} classes or categories; merge the rare ones")
    for label in labels:
        if not isinstance(label, Label):
            raise ModelError(
                f"a class or category of type {name_of(label)} is not supported; "
                "use strings or numbers, and NaN for a missing value"
            )
    return labels


def features_of(
    columns: int, names: Sequence[str] | None, vocabularies: Mapping[int, Iterable[Any]]
) -> tuple[Feature, ...]:
    if names is not None and len(names) != columns:
        raise damaged(f"it has {len(names)} names for {columns} features")
    categories = {column: labels_of(vocabulary) for column, vocabulary in vocabularies.items()}
    if any(len(vocabulary) > MAX_CATEGORIES for vocabulary in categories.values()):
        raise ModelError(f"a feature has more than {MAX_CATEGORIES} categories; merge the rare ones")
    return tuple(
        Feature(f"f{column}" if names is None else str(names[column]), column, categories.get(column))
        for column in range(columns)
    )


def assemble(
    schema: Schema, trees: Iterable[NativeTree], base: ArrayLike, rule: Rule, notes: Sequence[str] = ()
) -> Forest:
    routed: Router = cache(lambda split, column: route(split, schema.features[column].categories, rule))
    coded = np.array([feature.categories is not None for feature in schema.features])
    # Equal tests share one tuple, which spares a large forest most of its memory.
    known: dict[Cuts, Cuts] = {}
    converted, nodes = [], 0
    for tree in trees:
        nodes += len(tree.left)
        if nodes > MAX_NODES:
            raise ModelError(f"the model has over {MAX_NODES} nodes; train fewer or shallower trees")
        order = _checked_order(tree, schema)
        tests, chosen, missing_left = _routes(tree, order[tree.left[order] >= 0], coded, rule, routed)
        converted.append(_converted(tree, order, map(known.setdefault, tests, tests), chosen, missing_left))
    scores = np.asarray(base, dtype=np.float64).ravel()
    if len(scores) not in (1, schema.outputs) or not np.isfinite(scores).all():
        raise damaged("its base score is not a finite number for each output")
    schema = replace(schema, bits=rule.bits)
    forest = Forest(schema, tuple(converted), np.resize(scores, schema.outputs), tuple(notes))
    return rounded(forest) if rule.bits == 64 else forest


def _checked_order(tree: NativeTree, schema: Schema) -> Positions:
    arrays = (tree.left, tree.right, tree.feature, tree.threshold, tree.default_left, tree.values)
    if not len(tree.left) or any(len(array) != len(tree.left) for array in arrays):
        raise damaged("a tree is empty or cut short")
    if not 0 <= tree.output <= schema.outputs - tree.values.shape[1]:
        raise damaged("a tree adds to an output that does not exist")
    order = _reachable(tree.left, tree.right)
    tested = tree.feature[order[tree.left[order] >= 0]]
    if ((tested < 0) | (tested >= schema.columns)).any():
        raise damaged("a node tests a feature that does not exist")
    return order


def _routes(
    tree: NativeTree, nodes: Positions, coded: Sides, rule: Rule, routed: Router
) -> tuple[list[Cuts], Positions, Sides]:
    """Some tests, which of them each node makes, and whether a missing value takes the library's left branch.

    The distinct splits go at once, as thresholds on numbers, and then those that are not such go singly.
    """
    mode = np.zeros_like(tree.left) if tree.mode is None else tree.mode
    thresholds, defaults, modes = parts = [part[nodes] for part in (tree.threshold, tree.default_left, mode)]
    kinds = len(nodes) * (2 * modes.astype(np.int64) + defaults)
    ranks = kinds + np.unique(thresholds, return_inverse=True)[1]
    _, firsts, chosen = np.unique(ranks, return_index=True, return_inverse=True)
    distinct = Split(thresholds[firsts, None], defaults[firsts, None], modes[firsts, None])
    tests, sides = route(distinct, None, rule)
    missing_left = sides[chosen]
    for index in np.flatnonzero(coded[tree.feature[nodes]] | np.isin(nodes, list(tree.categories))).tolist():
        categories = tree.categories.get(nodes[index])
        threshold, default_left, kind = (part[index].item() for part in parts)
        split = Split(threshold if categories is None else 0.0, default_left, kind, categories)
        (test,), (missing_left[index],) = routed(split, tree.feature[nodes[index]])
        chosen[index] = len(tests)
        tests.append(test)
    return tests, chosen, missing_left


def _converted(
    tree: NativeTree, order: Positions, tests: Iterable[Cuts], chosen: Positions, missing_left: Sides
) -> Tree:
    inner = tree.left[order] >= 0
    feature, left, right = np.full((3, len(order)), LEAF, dtype=np.int32)
    # In this order, the children of the nth split are nodes 2n + 1 and 2n + 2.
    first = 2 * np.arange(len(missing_left)) + 1
    feature[inner], left[inner], right[inner] = (
        tree.feature[order[inner]],
        first + ~missing_left,
        first + missing_left,
    )
    values = np.where(inner[:, None], 0.0, tree.values.take(order, axis=0))
    if not np.isfinite(values).all():
        raise damaged("a leaf is not a finite number")
    every = np.full(len(order), -1)
    every[inner] = chosen
    cuts = np.fromiter([*tests, ()], dtype=object)[every]
    return Tree(feature, left, right, tuple(cuts.tolist()), values, tree.output)
