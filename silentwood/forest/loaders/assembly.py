"""From trees as a library stores them to a Forest. Nothing that comes out is cyclic, dangling or infinite."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from silentwood.errors import ModelError
from silentwood.forest.loaders.routing import Rule, Split, route
from silentwood.forest.model import LEAF, Forest, Tree
from silentwood.forest.rounding import rounded
from silentwood.forest.schema import MAX_CATEGORIES, MAX_COLUMNS, MAX_OUTPUTS, Feature, Label, Schema

MAX_NODES = 1 << 23

# A split's feature, its cuts, and whether a missing value takes the library's left branch.
Route = tuple[int, tuple[int, ...], bool]


@dataclass(frozen=True)
class NativeTree:
    """Sequences over nodes, with the root at 0. A leaf has a negative `left`, and no entry in `splits`."""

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
    @cache
    def routed(split: Split) -> Route:
        if not 0 <= split.feature < schema.columns:
            raise damaged("a node tests a feature that does not exist")
        return split.feature, *route(split, schema.features[split.feature], rule)

    converted, nodes = [], 0
    for tree in trees:
        nodes += len(tree.left)
        if nodes > MAX_NODES:
            raise ModelError(f"the model has over {MAX_NODES} nodes; train fewer or shallower trees")
        converted.append(_converted(tree, schema.outputs, routed))
    scores = np.asarray(base, dtype=np.float64).ravel()
    if len(scores) not in (1, schema.outputs) or not np.isfinite(scores).all():
        raise damaged("its base score is not a finite number for each output")
    schema = replace(schema, bits=rule.bits)
    forest = Forest(schema, tuple(converted), np.resize(scores, schema.outputs), tuple(notes))
    return rounded(forest) if rule.bits == 64 else forest


def _converted(tree: NativeTree, outputs: int, routed: Callable[[Split], Route]) -> Tree:
    order = np.array(reachable(tree.left, tree.right))
    splitting = np.array(tree.left) >= 0
    if len(splitting) != len(tree.values) or splitting.sum() != len(tree.splits):
        raise damaged("a tree's arrays differ in length")
    if not 0 <= tree.output <= outputs - tree.values.shape[1]:
        raise damaged("a tree adds to an output that does not exist")
    inner = splitting[order]
    routes = [routed(tree.splits[index]) for index in (np.cumsum(splitting) - 1)[order[inner]].tolist()]
    feature, left, right = np.full((3, len(order)), LEAF, dtype=np.int32)
    feature[inner] = [route[0] for route in routes]
    # In this order, the children of the nth split are nodes 2n + 1 and 2n + 2.
    first, kept = 2 * np.arange(len(routes)) + 1, np.array([route[2] for route in routes], dtype=bool)
    left[inner], right[inner] = first + ~kept, first + kept
    pending = iter(routes)
    cuts = tuple([next(pending)[1] if splits else () for splits in inner.tolist()])
    values = np.where(inner[:, None], 0.0, tree.values[order])
    if not np.isfinite(values).all():
        raise damaged("a leaf is not a finite number")
    return Tree(feature, left, right, cuts, values, tree.output)
