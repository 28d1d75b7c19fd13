"""Text that became codes outside the model, as by `LabelEncoder`: in its columns, and in its classes.

A model does not record that a number once stood for a text. The raw training rows suggest it, but the owner
may have mapped the texts in any order. So sorted codes are assumed only where a proof will be checked.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.model import Forest
from silentwood.forest.order_keys import ABSENT, MISSING, order_keys
from silentwood.forest.schema import MAX_COLUMNS, Label
from silentwood.importers.assembly import features_of, labels_of, with_names
from silentwood.importers.dummy_names import Distinct, loose_name
from silentwood.importers.moved_nodes import ALWAYS, side, with_nodes_moved
from silentwood.importers.routing import Cuts
from silentwood.importers.stand_ins import StandIn
from silentwood.text import listed


def with_texts(
    forest: Forest, rows: Distinct, is_text: Callable[[Label], bool], derived: Collection[str], proven: bool
) -> Forest:
    """The forest with a vocabulary for each feature that it takes as a number, and the rows hold as text."""
    named = with_names(forest, list(rows))
    columns = {loose_name(name): name for name in rows}
    texts = {
        index: rows[column]
        for index, feature in enumerate(named.schema.features)
        if feature.categories is None and feature.column < MAX_COLUMNS and feature.name not in derived
        if (column := columns.get(loose_name(feature.name))) and any(map(is_text, rows[column]))
    }
    if not texts:
        return forest
    names = listed([named.schema.features[index].name for index in texts])
    if not proven:
        note = (
            f"clients must send codes for {names}, which --categories holds as text; if a LabelEncoder made "
            "the codes, add --check and they send the text, or else give the mapping with --derive"
        )
        return replace(forest, notes=(*forest.notes, note))
    note = (
        f"clients send text for {names}, which is coded in order as by a LabelEncoder; a missing or unseen "
        "value is a missing value to the model"
    )
    return replace(_coded(named, texts), notes=(*forest.notes, note))


def _coded(forest: Forest, texts: Mapping[int, tuple[Label, ...]]) -> Forest:
    schema = forest.schema
    features = list(schema.features)
    for index, values in texts.items():
        features[index] = replace(features[index], categories=features_of(1, None, {0: values})[0].categories)
    nodes = {
        (index, test): _on_codes(test, len(texts[index]), schema.bits) if index in texts else test
        for index, tests in forest.tests().items()
        for test in tests
    }
    return replace(
        forest,
        schema=replace(schema, features=tuple(features), rounds_integers=False),
        trees=with_nodes_moved(forest, list(range(len(features))), nodes),
        wide=forest.wide and _coded(forest.wide, texts),
    )


def _on_codes(test: Cuts, count: int, bits: int) -> Cuts:
    """The same test on `count` codes. The next code is an unseen text, and goes as a missing value does."""
    keys = [MISSING, ABSENT, *order_keys(np.arange(count, dtype=np.float64), bits).tolist()]
    sides = [side(test, key) for key in [*keys, MISSING]]
    steps = zip([ALWAYS, *keys], [0, *sides[:-1]], sides, strict=True)
    return tuple(key for key, own, following in steps if own != following)


def is_label_encoder(step: StandIn) -> bool:
    return (step.package, step.name) == ("sklearn", "LabelEncoder")


def with_labels(forest: Forest, encoder: StandIn) -> Forest:
    """A classifier whose answers go through the `inverse_transform` of this LabelEncoder."""
    labels, codes = labels_of(encoder.state.get("classes_", ())), forest.schema.classes
    if codes is None or list(codes) != list(range(len(labels))):
        raise ModelError(
            f"a LabelEncoder after the model names its classes, but its {len(labels)} codes are not the "
            "model's classes; give the encoder that was fitted on the target, or leave it out"
        )
    wide = forest.wide and with_labels(forest.wide, encoder)
    return replace(forest, schema=replace(forest.schema, classes=labels), wide=wide)
