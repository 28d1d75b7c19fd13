"""CatBoost models, from the document that `save_model` writes as JSON. CatBoost itself is never imported.

A model numbers its tests: the borders of each numeric column, then the one-hot categories, then the borders
of each counter. A split names a test by that number, and a row that passes goes right.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.formulas.expressions import formula_of, input_at, operation
from silentwood.forest.formulas.language import Formula
from silentwood.forest.model import Forest
from silentwood.forest.schema import Label, Schema
from silentwood.importers.assembly import NativeTree, assemble, check_counts, damaged, features_of, labels_of
from silentwood.importers.formats import catboost_binary
from silentwood.importers.libraries.catboost_categories import (
    Counts,
    hash_of,
    hashes_of,
    missing_code,
    vocabulary_of,
)
from silentwood.importers.libraries.catboost_trees import Condition, native_trees
from silentwood.importers.options import Reading
from silentwood.importers.routing import Reals, Rule, Sides, Split
from silentwood.importers.stand_ins import StandIn
from silentwood.text import listed

# The classes that a model may be of. A file holds none, and its loss says whether it is a classifier.
FILE = "CatBoostFile"
KINDS = ("CatBoost", "CatBoostClassifier", "CatBoostRegressor", "CatBoostRanker", FILE)

_CLASSIFIERS = {
    **dict.fromkeys(("Logloss", "CrossEntropy", "Focal", "MultiClassOneVsAll"), "sigmoid"),
    **dict.fromkeys(("MultiLogloss", "MultiCrossEntropy"), "multilabel"),
    "MultiClass": "softmax",
}
_LABEL_TYPES = {"Integer": int, "Float": float, "String": str, "Boolean": bool}
# The score of a class that was declared and never seen. CatBoost's is -inf, and either has probability 0.
_NEVER = -1000.0
# Each test of a column is worked out for each of its categories.
_MOST_OUTCOMES = 1 << 24


def from_file(data: bytes, kind: str = FILE) -> StandIn:
    """As a pickle would hold it."""
    return StandIn("catboost.core", kind, {"__model": data})


def from_object(model: StandIn, reading: Reading) -> Forest:
    reading.refuse_xgboost_options()
    if (data := model.state.get("__model")) is None:
        raise ModelError(f"the {model.name} is not fitted; call fit first")
    document = catboost_binary.loads(data) if catboost_binary.recognises(data) else json.loads(data)
    info = document["features_info"]
    columns = _columns(info)
    scale, bias = document.get("scale_and_bias", (1.0, 0.0))
    schema, places, notes = _outputs(document, model.kinds("catboost")[0], columns)
    schema, conditions = _conditions(document, schema, reading)
    if not reading.categories and (partial := _one_hot(info, schema)):
        notes.append(
            f"only those categories of {listed(partial)} that the trees test are published, which shows "
            "them, and any other is reported as unseen; --categories publishes all of training's"
        )
    base = np.full(schema.outputs, _NEVER)
    base[places] = bias
    trees = (_spread(tree, scale, places, schema) for tree in native_trees(document, conditions, len(places)))
    return assemble(schema, trees, base, Rule(_goes_left, unseen_missing=False), notes)


def _goes_left(split: Split, values: Reals) -> Sides:
    left = values <= split.threshold if split.categories is None else ~split.lists(values)
    return split.by_default(np.isnan(values), left)


def _spread(tree: NativeTree, scale: float, places: Sequence[int], schema: Schema) -> NativeTree:
    values = np.zeros((len(tree.values), schema.outputs))
    values[:, places] = tree.values * scale
    return replace(tree, values=values)


def _columns(info: Any) -> list[str]:
    """The name of each. A model of an array has its positions for names."""
    for kind in ("text", "embedding"):
        if found := info.get(f"{kind}_features"):
            raise ModelError(
                f"CatBoost's {kind} features are not supported, and it has "
                f"{listed([each['feature_id'] for each in found])}; train without {kind}_features"
            )
    features = [*info.get("float_features", ()), *info.get("categorical_features", ())]
    names = {each["flat_feature_index"]: each.get("feature_id") for each in features}
    check_counts(len(names), 1)
    if sorted(names) != list(range(len(features))):
        raise ModelError(
            "the CatBoost model does not list each of its columns; save it without drop_unused_features"
        )
    return [str(names[column] or column) for column in range(len(names))]


def _width(document: Any) -> int:
    """How many numbers a leaf holds."""
    if "oblivious_trees" in document:
        tree = document["oblivious_trees"][0]
        return len(tree["leaf_values"]) >> len(tree["splits"] or ())
    node = document["trees"][0]
    while "value" not in node:
        node = node["left"]
    return int(np.size(node["value"]))


def _outputs(document: Any, kind: str, names: list[str]) -> tuple[Schema, list[int], list[str]]:
    """The schema as the class `kind` predicts, the output of each number in a leaf, and notes."""
    about, width = document.get("model_info", {}), _width(document)
    check_counts(len(names), width)
    loss = about.get("params", {}).get("loss_function", {}).get("type", "")
    labelling = about.get("class_params") or about.get("multiclass_params")
    named = names != list(map(str, range(len(names))))
    schema = Schema(features_of(len(names), names if named else None, {}), len(names), named, width)
    places, notes = list(range(width)), []
    if kind == "CatBoostClassifier" or (kind == FILE and (labelling or loss in _CLASSIFIERS)):
        link = _CLASSIFIERS.get(loss, "softmax" if width > 1 else "sigmoid")
        classes, seen = _classes(labelling or {}, max(width, 2))
        if link == "multilabel":
            classes = tuple(range(width))
        elif width > 1:
            check_counts(len(names), len(classes))
            schema, places = replace(schema, outputs=len(classes)), seen
        if len(set(places)) != width or not 0 <= min(places) <= max(places) < schema.outputs:
            raise damaged("its classes are not those of its leaves")
        schema = replace(schema, link=link, classes=classes)
        if width == 1 and (threshold := float(about.get("binclass_probability_threshold", 0.5))) != 0.5:
            schema = replace(schema, link="formula", formula=_cut_at(threshold))
    elif kind in ("CatBoostRegressor", FILE) and loss == "RMSEWithUncertainty":
        variance = operation("exp", input_at(1) * 2)
        schema = replace(schema, link="formula", formula=formula_of([input_at(0), variance]))
    elif kind in ("CatBoostRegressor", FILE):
        schema = replace(schema, link="exp" if loss in ("Poisson", "Tweedie") else "identity")
    elif loss in _CLASSIFIERS:
        notes.append(
            f"the predict of a {kind} gives raw scores; for labels and probabilities, serve the file that "
            "its save_model writes"
        )
    return schema, places, notes


def _cut_at(threshold: float) -> Formula:
    """The label and the probabilities of a model that was given `set_probability_threshold`."""
    if not 0 <= threshold <= 1:
        raise damaged("its threshold is no probability")
    score, margin = input_at(0), float(-np.log(1 / np.float64(threshold) - 1))
    second = 1 / (1 + operation("exp", -score))
    return formula_of([operation("less", margin, score), 1 - second, second])


def _classes(labelling: Any, count: int) -> tuple[tuple[Label, ...], list[int]]:
    """All the classes, and the positions among them of those that training saw."""
    seen = [int(place) for place in labelling.get("class_to_label") or range(count)]
    if names := labelling.get("class_names"):
        kind = _LABEL_TYPES.get(labelling.get("class_label_type"))
        return labels_of(map(kind, names) if kind else names), seen
    if declared := labelling.get("classes_count"):
        check_counts(1, declared)
        return tuple(range(declared)), seen
    return tuple(seen), list(range(len(seen)))


def _conditions(document: Any, schema: Schema, reading: Reading) -> tuple[Schema, list[Condition]]:
    """The schema with its categories, and the model's tests in the order of their numbers."""
    info = document["features_info"]
    categorical = {each["feature_index"]: each for each in info.get("categorical_features", ())}
    columns = {index: each["flat_feature_index"] for index, each in categorical.items()}
    counters = [(_column_of(each, info, schema), each) for each in info.get("ctrs", ())]
    table = cache(lambda identifier: Counts.of(document["ctr_data"][identifier]))
    one_hot = {columns[index]: hashes_of(each.get("values") or ()) for index, each in categorical.items()}
    held = {column: set(hashes) for column, hashes in one_hot.items()}
    for column, identifier in {(column, counter["identifier"]) for column, counter in counters}:
        held[column] |= table(identifier).rows.keys()

    features = tuple(schema.features[column] for column in held)
    given = reading.categories(replace(schema, features=features)) if reading.categories and held else None
    pairs = info.get("cat_features_hash") or ()
    texts = {hash_of(pair["value"]): pair["value"] for pair in pairs}
    vocabularies = {
        each.column: vocabulary_of(each.name, held[each.column], given[index] if given else None, texts)
        for index, each in enumerate(features)
    }
    # The last code is that of an unseen category, and no hash is negative.
    hashes = {column: [*map(hash_of, vocabulary), -1] for column, vocabulary in vocabularies.items()}
    tested = [*one_hot.items(), *((column, counter["borders"]) for column, counter in counters)]
    if sum(len(hashes[column]) * len(tests) for column, tests in tested) > _MOST_OUTCOMES:
        raise ModelError("the model has too many tests on too many categories; merge the rare ones")

    def passed_by(column: int, passing: Sides) -> Condition:
        missing = passing[missing_code(vocabularies[column])]
        return Condition(column, 0.0, not missing, frozenset(np.flatnonzero(passing).tolist()))

    conditions = list(_borders(info))
    for column, values in one_hot.items():
        conditions += [passed_by(column, np.equal(hashes[column], value)) for value in values]
    for column, counter in counters:
        shares = table(counter["identifier"]).shares(counter, hashes[column])
        conditions += [passed_by(column, shares > np.float32(border)) for border in counter["borders"]]
    names = [feature.name for feature in schema.features]
    return replace(schema, features=features_of(schema.columns, names, vocabularies)), conditions


def _one_hot(info: Any, schema: Schema) -> list[str]:
    coded = info.get("categorical_features", ())
    return [schema.features[each["flat_feature_index"]].name for each in coded if each.get("values")]


def _borders(info: Any) -> Iterator[Condition]:
    for feature in info.get("float_features", ()):
        highest = feature.get("has_nans") and feature["nan_value_treatment"] == "AsTrue"
        for border in feature["borders"] or ():
            yield Condition(feature["flat_feature_index"], float(np.float32(border)), not highest)


def _column_of(counter: Any, info: Any, schema: Schema) -> int:
    """The one column whose categories a counter counts."""
    columns = []
    for element in counter["elements"]:
        kind, key = ("categorical", "cat") if "cat_feature_index" in element else ("float", "float")
        columns.append(info[f"{kind}_features"][element[f"{key}_feature_index"]]["flat_feature_index"])
    if len(columns) != 1 or counter["elements"][0]["combination_element"] != "cat_feature_value":
        names = listed([schema.features[column].name for column in dict.fromkeys(columns)])
        raise ModelError(
            f"CatBoost's combinations of columns are not supported, and it combines {names}; train with "
            "max_ctr_complexity=1"
        )
    return int(columns[0])
