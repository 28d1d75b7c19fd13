"""An XGBoost model's vocabularies: from its file since 3.1, and otherwise from its training rows."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from silentwood.errors import ModelError
from silentwood.forest.schema import Feature, Schema
from silentwood.importers.assembly import features_of
from silentwood.importers.options import Reading, Sorted

# The type codes of unsigned categories, which UBJSON holds as signed numbers.
_UNSIGNED_BITS = {10: 8, 12: 16, 14: 32, 16: 64}
_ADVICE = "give a file of the training rows with --categories"


def with_vocabularies(
    schema: Schema, learner: Any, model: Any, version: tuple[int, ...], reading: Reading
) -> tuple[Schema, list[str]]:
    """The schema with its categories, and notes."""
    # `train` writes the categories itself where XGBoost would garble them, and marks the model.
    sound = version >= (3, 4) or learner.get("attributes", {}).get("utf8_categories") == "1"
    saved = dict(enumerate(_saved(each, sound) for each in model.get("cats", {}).get("enc", [])))
    found: dict[int, Any] = {column: categories for column, categories in saved.items() if categories}
    garbled = [column for column, categories in saved.items() if categories is None]
    if garbled and not reading.categories:
        raise ModelError(
            f"column {garbled[0]} has categories that are not ASCII, which XGBoost before 3.4 saves "
            f"garbled; {_ADVICE}"
        )
    kinds = zip(schema.features, learner.get("feature_types", ()), strict=False)
    lacking = tuple(feature for feature, kind in kinds if kind == "c" and feature.column not in found)
    notes = []
    if lacking and reading.categories:
        highest = _highest_codes(model)
        for feature, categories in zip(
            lacking, reading.categories(replace(schema, features=lacking)), strict=True
        ):
            if len(categories) <= highest.get(feature.column, 0):
                raise ModelError(
                    f"the rows of --categories hold {len(categories)} categories of {feature.name!r:.40}, "
                    "and the model was trained on more; give all of its training rows"
                )
            found[feature.column] = categories
        if plain := [feature for feature in lacking if isinstance(found[feature.column], Sorted)]:
            notes.append(
                f"coding the categories of {_named(plain)} in sorted order; answers are wrong if training "
                "had another order, or other categories, and then --categories needs the training DataFrame"
            )
    elif lacking:
        notes.append(
            f"the model holds no categories for {_named(lacking)}, so rows must hold the codes that "
            f"training used, from 0, or answers are wrong; if it was trained on category columns, {_ADVICE}"
        )
    features = features_of(schema.columns, [feature.name for feature in schema.features], found)
    return replace(schema, features=features), notes


def _named(features: Sequence[Feature]) -> str:
    return ", ".join(f"{feature.name!r:.40}" for feature in features[:8]) + (", ..." if features[8:] else "")


def _saved(encoding: Any, sound: bool) -> list[Any] | None:
    """A column's categories in the order of their codes, or None if they are garbled."""
    if encoding.get("offsets"):
        text = bytes(byte & 0xFF for byte in encoding["values"])
        if not sound and not text.isascii():
            return None
        return [text[start:end].decode() for start, end in pairwise(encoding["offsets"])]
    bits = _UNSIGNED_BITS.get(encoding.get("type"))
    return [value % (1 << bits) if bits else value for value in encoding["values"]]


def _highest_codes(model: Any) -> dict[int, int]:
    """The highest code that any split names, by column."""
    highest: dict[int, int] = {}
    for tree in model["trees"]:
        fields = (tree.get(f"categories_{part}", ()) for part in ("nodes", "segments", "sizes"))
        for node, start, size in zip(*fields, strict=True):
            column = tree["split_indices"][node]
            highest[column] = max([highest.get(column, 0), *tree["categories"][start : start + size]])
    return highest
