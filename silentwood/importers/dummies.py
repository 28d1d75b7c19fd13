"""A model that was trained on `pandas.get_dummies`, as one that takes the raw columns.

A node that tests a dummy asks whether its raw column holds one value. So it becomes a node on that column.
Any other value gives zeros, as it does once a row's dummies are reindexed to those of training.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.model import Forest
from silentwood.forest.order_keys import ABSENT, MISSING, order_keys
from silentwood.forest.schema import MAX_COLUMNS, Feature, Label, sorted_labels
from silentwood.importers.assembly import features_of, with_names
from silentwood.importers.dummy_names import Distinct, Dummies, default_names, dummies_among, loose_name
from silentwood.importers.moved_nodes import ALWAYS, side, with_nodes_moved
from silentwood.importers.routing import Cuts
from silentwood.text import counted, listed, quoted


def with_raw_columns(forest: Forest, rows: Distinct, derived: Collection[str], proven: bool) -> Forest:
    """A forest that has no dummies is returned as it is. With `proven`, its answers will be checked."""
    if names := default_names(forest.schema, rows):
        if not proven:
            raise ModelError(
                "the model has as many features as pandas.get_dummies makes of the rows of --categories, but "
                "no names to show that they are those; give --check too, or train it on the frame itself"
            )
        forest = with_names(forest, names)
    names = [feature.name for feature in forest.schema.features]
    if not forest.schema.named or not (found := dummies_among(names, rows, derived)):
        return forest
    sources = ", ".join(f"{quoted(each.column)} for {listed(list(each.marks))}" for each in found)
    count = counted(sum(len(each.marks) for each in found), "dummy feature")
    note = f"clients send raw columns in place of {count}, and an unseen value gives zeros: {sources:.600}"
    _refuse_sparse(forest, found)
    return replace(undone(forest, found, rows), notes=(*forest.notes, note))


def _refuse_sparse(forest: Forest, found: Sequence[Dummies]) -> None:
    """A node that parts a dummy's 1 from an absent entry, and not from 0, never saw a 0 in training."""
    schema, made = forest.schema, {name for each in found for name in each.marks}
    for index, tests in forest.tests().items():
        if (feature := schema.features[index]).name in made:
            keys = [_key(feature, 0, schema.bits), _key(feature, 1, schema.bits), ABSENT]
            if any(side(test, keys[0]) == side(test, keys[1]) != side(test, keys[2]) for test in tests):
                raise ModelError(
                    f"the dummy {quoted(feature.name)} was missing in training where it was not 1, as in a "
                    "sparse matrix; give the DictVectorizer or the encoder that made it, before the model"
                )


def undone(
    forest: Forest, found: Sequence[Dummies], rows: Distinct, sparse: bool = False, missing_as: float = 1
) -> Forest:
    """A `sparse` dummy is absent in place of 0. One that marks a missing value does so with `missing_as`."""
    schema = forest.schema
    made = {name: each for each in found for name in each.marks}
    raws = {loose_name(each.column): _coded(each.column, rows[each.column]) for each in found}
    # A column that the model also takes whole stays as the model has it.
    kept = [feature for feature in schema.features if feature.name not in made]
    whole = {loose_name(feature.name): feature for feature in kept}
    places = {loose_name(name): place for place, name in enumerate(rows)}
    features = sorted(
        [*kept, *(raw for name, raw in raws.items() if name not in whole)],
        key=lambda feature: (
            feature.column >= MAX_COLUMNS,
            places.get(loose_name(feature.name), len(places)),
        ),
    )
    sources = [
        (raws | whole)[loose_name(made[feature.name].column)] if feature.name in made else feature
        for feature in schema.features
    ]
    nodes: dict[tuple[int, Cuts], Cuts] = {}
    for index, tests in forest.tests().items():
        feature = schema.features[index]
        if feature.name not in made:
            nodes |= {(index, test): test for test in tests}
            continue
        mark = made[feature.name].marks[feature.name]
        marked = _cuts_around(sources[index], mark, schema.bits)
        zero = ABSENT if sparse else _key(feature, 0, schema.bits)
        one = _key(feature, missing_as if mark is None else 1, schema.bits)
        for test in tests:
            unmarked_right, marked_right = side(test, zero), side(test, one)
            cuts = set(marked if marked_right != unmarked_right else ()) ^ (
                {ALWAYS} if unmarked_right else set()
            )
            nodes[index, test] = tuple(sorted(cuts))
    indices = {id(feature): index for index, feature in enumerate(features)}
    # A feature that a formula makes for a step is in no column, and has a number beyond them all.
    count = sum(feature.column < MAX_COLUMNS for feature in features)
    published = (*(replace(f, column=index) for index, f in enumerate(features[:count])), *features[count:])
    return replace(
        forest,
        schema=replace(schema, features=published, columns=count, rounds_integers=False),
        trees=with_nodes_moved(forest, [indices[id(source)] for source in sources], nodes),
        wide=forest.wide and undone(forest.wide, found, rows, sparse, missing_as),
    )


def _coded(name: str, values: Collection[Label]) -> Feature:
    """Its categories are sorted, so that they do not show which one was dropped."""
    return features_of(1, [name], {0: sorted_labels(values)})[0]


def _key(feature: Feature, value: Label, bits: int) -> int:
    known = feature.categories
    if known is not None:
        value = known.index(value) if value in known else len(known)
    elif isinstance(value, str):
        raise ModelError(
            f"the model has both dummies of {quoted(feature.name)}, which is text, and a number of that "
            "name; say what each is with --derive"
        )
    return int(order_keys(np.float64(value), bits))


def _cuts_around(raw: Feature, value: Label | None, bits: int) -> Cuts:
    """The test that goes right for this value alone."""
    if value is None:
        return ALWAYS, MISSING
    key = _key(raw, value, bits)
    if raw.categories is None:
        return key - 1, key
    code = raw.categories.index(value) if value in raw.categories else len(raw.categories)
    return int(order_keys(code - 1, bits)) if code else ABSENT, key
