"""The check of a Forest against the object that it was read from: the live one, or a copy out of its file."""

from dataclasses import replace
from importlib.metadata import version
from importlib.util import find_spec

from silentwood.forest.model import Forest
from silentwood.importers.checks.natives import oracle_of
from silentwood.importers.checks.probes import checked
from silentwood.importers.checks.sklearn_files import native_copy
from silentwood.importers.libraries.sklearn import NEWEST_VERSION, version_of
from silentwood.importers.options import Reading
from silentwood.importers.stand_ins import StandIn


def checked_object(forest: Forest, model: StandIn, reading: Reading) -> Forest:
    """Only the version of scikit-learn that saved a model is sure to read it as it was meant."""
    if model.live is not None:
        return checked(forest, oracle_of(model.live, forest.schema, reading), model.name)
    if model.package != "sklearn":
        return forest
    saved = version_of(model)[:2]
    if find_spec("sklearn") and version("scikit-learn").split(".")[:2] == list(map(str, saved)):
        return checked(forest, oracle_of(native_copy(model), forest.schema, reading), model.name)
    if saved <= NEWEST_VERSION:
        return forest
    note = (
        f"scikit-learn {saved[0]}.{saved[1]}, which saved the model, is newer than any that SilentWood "
        "knows; install it, and the model is checked against its own predictions"
    )
    return replace(forest, notes=(*forest.notes, note))
