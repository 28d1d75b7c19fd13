"""From trees as a library stores them to a Forest. Nothing that comes out is cyclic, dangling or infinite."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from silentwood.errors import ModelError
from silentwood.forest.loaders.routing import Rule, Split, route
from silentwood.forest.model import LEAF, Forest, Tree
from silentwood.forest.rounding import rounded
from silentwood.forest.schema import MAX_CATEGORIES, MAX_COLUMNS, MAX_OUTPUTS, Feature, Label, Schema

MAX_NODES = 1 << 23


@dataclass(frozen=True)
class NativeTree:
    """Sequences over nodes, with the root at 0. A leaf has a negative `left`, and its split is not read."""

    left: Sequence[int]
    right: Sequence[int]
    splits: Sequence[Split]
    values: NDArray[np.float64]
    output: int = 0


def damaged(cause: str) -> ModelError:
    return ModelError(f"the model is damaged: {cause}; save it again from the library that trained it")


def check_counts(columns: int, outputs: int) -> None:
    """Refuse sizes that a file merely claims, before anything is allocated for them."""
    for count, limit, what in [(columns, MAX_COLUMNS, "features"), (outputs, MAX_OUTPUTS, "outputs")]:
        if not 1 <= count <= limit:
            raise ModelError(f"the model has {count} {what}, and SilentWood reads 1 to {limit}")


def reachable(left: Sequence[int], right: Sequence[int]) -> list[int]:
    """The nodes under the root, parents first. Pruning leaves others behind."""
    if not left or len(left) != len(right):
        raise damaged("a tree is empty or cut short")
    order, seen = [0], {0}
    for node in order:
        if left[node] >= 0:
            for child in (left[node], right[node]):
                if not 0 <= child < len(left):
                    raise damaged("a node's child does not exist")
                if child in seen:
                    raise damaged("a tree has a cycle or a node with two parents")
                seen.add(child)
                order.append(child)
    return order


def bitset_members(words: NDArray[np.uint32]) -> frozenset[int]:
    """The categories of a set stored as a bit for each, lowest first."""
    bits = np.unpackbits(words.astype("<u4").view(np.uint8), bitorder="little")
    return frozenset(np.flatnonzero(bits).tolist())


def labels_of(values: Iterable[Any]) -> tuple[Label, ...]:
    """Classes or categories as plain Python values."""
    labels = tuple(value.item() if isinstance(value, np.generic) else value for value in values)
    for label in labels:
        if not isinstance(label, Label):
            raise ModelError(
                f"a class or category of type {type(label).__name__} is not supported; "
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
    routes: dict[Split, tuple[tuple[int, ...], bool]] = {}
    converted, nodes = [], 0
    for tree in trees:
        nodes += len(tree.left)
        if nodes > MAX_NODES:
            raise ModelError(f"the model has over {MAX_NODES} nodes; train fewer or shallower trees")
        converted.append(_converted(tree, schema, rule, routes))
    scores = np.asarray(base, dtype=np.float64).ravel()
    if len(scores) not in (1, schema.outputs) or not np.isfinite(scores).all():
        raise damaged("its base score is not a finite number for each output")
    schema = replace(schema, bits=rule.bits)
    forest = Forest(schema, tuple(converted), np.resize(scores, schema.outputs), tuple(notes))
    return rounded(forest) if rule.bits == 64 else forest


def _converted(
    tree: NativeTree, schema: Schema, rule: Rule, routes: dict[Split, tuple[tuple[int, ...], bool]]
) -> Tree:
    order = reachable(tree.left, tree.right)
    if not len(tree.left) == len(tree.splits) == len(tree.values):
        raise damaged("a tree's arrays differ in length")
    if not 0 <= tree.output <= schema.outputs - tree.values.shape[1]:
        raise damaged("a tree adds to an output that does not exist")
    position = {node: index for index, node in enumerate(order)}
    branches = [(LEAF, LEAF, LEAF)] * len(order)
    cuts: list[tuple[int, ...]] = [()] * len(order)
    for index, node in enumerate(order):
        if tree.left[node] < 0:
            continue
        split = tree.splits[node]
        if split not in routes:
            if not 0 <= split.feature < schema.columns:
                raise damaged("a node tests a feature that does not exist")
            routes[split] = route(split, schema.features[split.feature], rule)
        cuts[index], missing_left = routes[split]
        left, right = position[tree.left[node]], position[tree.right[node]]
        branches[index] = (split.feature, left, right) if missing_left else (split.feature, right, left)
    feature, lefts, rights = np.array(branches, dtype=np.int32).T.copy()
    values = np.where((feature == LEAF)[:, None], tree.values[order], 0.0)
    if not np.isfinite(values).all():
        raise damaged("a leaf is not a finite number")
    return Tree(feature, lefts, rights, tuple(cuts), values, tree.output)
