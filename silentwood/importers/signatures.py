"""A model read as `mlflow.pyfunc` would ask it: with the columns and the float of its signature.

pyfunc picks the signature's columns by name, and hands them on in the signature's order. So a model that
takes its columns by position, as one fitted on an array does, takes them by those names.
"""

from dataclasses import replace

from silentwood.errors import ModelError
from silentwood.forest.model import Forest
from silentwood.forest.schema import Feature, Schema
from silentwood.importers.formats.mlflow import Signature
from silentwood.importers.objects import read
from silentwood.importers.options import Reading
from silentwood.importers.stand_ins import StandIn


def read_as_signed(model: StandIn, signature: Signature, reading: Reading) -> Forest:
    if len(getattr(_first(model), "steps", ())) > 1:
        reading = replace(reading, dtype=reading.dtype or signature.dtype)
    forest = _by_names(model, signature.names, reading) if signature.names else read(model, reading)
    if signature.gives_probabilities and forest.schema.classes:
        note = "where MLflow answers with probabilities, clients get those from predict_proba, not predict"
        return replace(forest, notes=(*forest.notes, note))
    return forest


def _by_names(model: StandIn, names: tuple[str, ...], reading: Reading) -> Forest:
    first = _first(model)

    def signed(schema: Schema) -> Schema:
        # LightGBM goes by position even where it has names of its own.
        return schema if schema.named and first.package != "lightgbm" else _renamed(schema, names)

    if categories := reading.categories:
        reading = replace(reading, categories=lambda schema: categories(signed(schema)))
    forest = read(model, reading)
    notes, own = forest.notes, {feature.name: feature.column for feature in forest.schema.features}
    if first.package == "lightgbm" and any(own.get(name, at) != at for at, name in enumerate(names)):
        notes += (
            "the signature has the model's columns in another order than training had; answers are "
            "MLflow's, which takes them by position, so check that the signature is right",
        )
    wide = forest.wide and replace(forest.wide, schema=signed(forest.wide.schema))
    return replace(forest, schema=signed(forest.schema), wide=wide, notes=notes)


def _first(model: StandIn) -> StandIn:
    """What rows are handed to, inside any search, or pipeline of one step."""
    if hasattr(model, "best_estimator_"):
        return _first(model.best_estimator_)
    return _first(model.steps[0][1]) if len(getattr(model, "steps", ())) == 1 else model


def _renamed(schema: Schema, names: tuple[str, ...]) -> Schema:
    if len(names) != schema.columns or len(set(names)) != len(names):
        raise ModelError(
            f"its signature has {len(set(names))} columns and the model takes {schema.columns}, so MLflow "
            "cannot predict with it; log it again with the signature of its training rows"
        )

    def named(features: tuple[Feature, ...]) -> tuple[Feature, ...]:
        return tuple(replace(f, name=names[f.column]) if f.column < len(names) else f for f in features)

    return replace(schema, features=named(schema.features), inputs=named(schema.inputs), named=True)
