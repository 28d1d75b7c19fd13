"""Any supported model, as a file or a fitted object, to a Forest.

A file is told by its content, not its name. Nothing in it is run, and whatever is wrong is a ModelError.
"""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from silentwood.errors import InputError, ModelError
from silentwood.forest.model import Forest
from silentwood.importers.assembly import damaged
from silentwood.importers.checks.booster_files import checked_lightgbm, checked_xgboost
from silentwood.importers.checks.natives import native_of
from silentwood.importers.checks.probes import checked
from silentwood.importers.checks.sklearn_files import rebuilt
from silentwood.importers.formats import skops, ubjson, xgboost_binary
from silentwood.importers.formats.archives import model_bytes
from silentwood.importers.formats.skops import Saved, kinds_of, name_of
from silentwood.importers.libraries import lightgbm, sklearn, xgboost
from silentwood.importers.options import Reading
from silentwood.text import one_line

MAX_FILE_BYTES = 256 << 20

_UBJSON = re.compile(rb"\{[iUIlL]")
_FORMATS = "an XGBoost or LightGBM file from save_model, or a scikit-learn model saved with skops"


def load(model: Any, **options: Any) -> Forest:
    """Read a path or a fitted object, with the options of `Reading`. A Forest is returned as it is."""
    reading = Reading(**options)
    if isinstance(model, Forest):
        if reading != Reading():
            raise InputError("the options for reading a model do not apply, as this one is already a Forest")
        return model
    if not isinstance(model, str | os.PathLike):
        with _causes(f"the {name_of(model)}"):
            return _from_object(model, reading)
    path = Path(model)
    try:
        with _causes(None):
            data, notes = model_bytes(path, MAX_FILE_BYTES)
            forest = _from_bytes(data, reading)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from error.__cause__
    return replace(forest, notes=notes + forest.notes)


@contextmanager
def _causes(live: str | None) -> Iterator[None]:
    """Any failure as a ModelError. Only a file's own faults are called damage. `live` names an object."""
    try:
        # Overflow and NaN in a model's numbers are found by checking the results.
        with np.errstate(all="ignore"):
            yield
    except (ModelError, InputError, ModuleNotFoundError):
        raise
    except MemoryError:
        raise ModelError(
            "there is not enough memory to read the model; free some, or raise the limit"
        ) from None
    except (ImportError, OSError) as error:
        raise ModelError(
            f"a library that reads it does not load on this machine: {one_line(error)}"
        ) from error
    # A model can break any assumption of a parser, ours or a library's, with any kind of error.
    except Exception as error:
        if live:
            raise ModelError(f"{live} cannot be read: {one_line(error)}") from error
        if isinstance(error, KeyError) or isinstance(getattr(error, "obj", None), Saved):
            raise damaged(f"it lacks the field {error.args[0]!r:.40}") from error
        if isinstance(error, TypeError | AttributeError):
            cause = "a field holds the wrong kind of value, such as text or a fraction for an index"
            raise damaged(cause) from error
        raise damaged(one_line(error)) from error


def _from_object(model: Any, reading: Reading) -> Forest:
    """`model` is live, or stands in for what a skops file holds."""
    name = name_of(model)
    if hasattr(model, "best_estimator_"):
        return _from_object(model.best_estimator_, reading)
    if name.endswith("SearchCV"):
        raise ModelError(f"the {name!s:.80} has no best_estimator_; fit it, with refit left on")
    if name == "Pipeline" or "Pipeline" in kinds_of(model, "sklearn"):
        from silentwood.importers.pipelines.folding import fold_pipeline

        return fold_pipeline(model, reading, _from_object)
    _refuse_dtype(reading)
    if any(kind == "Booster" or kind.startswith("XGB") for kind in kinds_of(model, "xgboost")):
        forest = xgboost.from_object(model, reading)
    elif any(kind == "Booster" or kind.startswith("LGBM") for kind in kinds_of(model, "lightgbm")):
        forest = lightgbm.from_object(model, reading)
    elif kinds_of(model, "sklearn"):
        reading.refuse_xgboost_options()
        forest = sklearn.from_object(model)
        if isinstance(model, Saved):
            return _checked_file(forest, model, reading)
    elif isinstance(model, Saved | skops.Reference):
        raise ModelError(
            f"it holds a {model.module + '.' + model.name!r:.80}, which is not supported and is not loaded; "
            f"give {_FORMATS}"
        )
    else:
        raise ModelError(
            f"{name} is not supported; give a path, or a fitted XGBoost, LightGBM or scikit-learn model"
        )
    if isinstance(model, Saved):
        return forest
    return checked(forest, native_of(model, forest.schema, reading), name)


def _refuse_dtype(reading: Reading) -> None:
    if reading.dtype:
        raise ModelError("only a pipeline's steps compute in the type of their input; leave out --dtype")


def _checked_file(forest: Forest, model: Saved, reading: Reading) -> Forest:
    """Only the version of scikit-learn that saved a model is sure to read it as it was meant."""
    saved = sklearn.version_of(model)[:2]
    if find_spec("sklearn") and version("scikit-learn").split(".")[:2] == list(map(str, saved)):
        return checked(forest, native_of(rebuilt(model), forest.schema, reading), model.name)
    if saved <= sklearn.NEWEST_VERSION:
        return forest
    note = (
        f"scikit-learn {saved[0]}.{saved[1]}, which saved the model, is newer than any that SilentWood "
        "knows; install it, and the model is checked against its own predictions"
    )
    return replace(forest, notes=(*forest.notes, note))


def _from_bytes(data: bytes, reading: Reading) -> Forest:
    if not data.strip():
        raise ModelError(f"the file is empty; give {_FORMATS}")
    if data.startswith(b"PK"):
        return _from_object(skops.loads(data, MAX_FILE_BYTES), reading)
    _refuse_dtype(reading)
    if xgboost_binary.recognises(data):
        return xgboost.from_document(xgboost_binary.loads(data), reading)
    if _UBJSON.match(data):
        return _from_document(data, ubjson.loads(data), reading)
    return _from_text(data, reading)


def _from_text(data: bytes, reading: Reading) -> Forest:
    encoding = json.detect_encoding(data)
    start = data[:4096].decode(encoding, errors="replace").lstrip()
    if re.match(r"booster\[\d+\]|\d+:(\[|leaf=)", start):
        raise _dumped("an XGBoost")
    if not re.match(r"[\[{]|tree\s+(version|num_class)=", start):
        raise ModelError(f"it is not a model file that SilentWood knows; give {_FORMATS}")
    try:
        text = data.decode(encoding).lstrip()
    except UnicodeDecodeError as error:
        raise damaged(
            f"byte {error.start} is not {error.encoding.upper()}, so it is cut or re-encoded"
        ) from None
    if text.startswith("tree"):
        return checked_lightgbm(text, reading)
    return _from_document(text.encode(), json.loads(text), reading)


def _from_document(data: bytes, document: Any, reading: Reading) -> Forest:
    if isinstance(document, list):
        if document and "nodeid" in str(document[0]):
            raise _dumped("an XGBoost")
    elif "tree_info" in document:
        raise _dumped("a LightGBM")
    elif "oblivious_trees" in document:
        raise ModelError(f"CatBoost models are not supported; give {_FORMATS}")
    elif "learner" in document:
        return checked_xgboost(data, document, reading)
    raise ModelError(f"it is JSON but not an XGBoost model; give {_FORMATS}")


def _dumped(library: str) -> ModelError:
    return ModelError(f"it is {library} dump_model listing, not a whole model; write it with save_model")
