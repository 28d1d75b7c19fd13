"""The door: a file's bytes, or a live object, to the stand-in that `objects.py` reads into a Forest.

A file is told by its content, not its name. Nothing in it is run, and whatever is wrong is a ModelError.
"""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from silentwood.errors import InputError, ModelError
from silentwood.forest.model import Forest
from silentwood.importers.assembly import damaged
from silentwood.importers.checks.booster_files import checked_lightgbm, checked_xgboost
from silentwood.importers.formats import skops, ubjson, xgboost_binary
from silentwood.importers.formats.archives import model_bytes
from silentwood.importers.libraries import xgboost
from silentwood.importers.objects import FORMATS, BoosterFile, read
from silentwood.importers.options import Reading
from silentwood.importers.stand_ins import Live, Reference, StandIn, name_of
from silentwood.text import one_line

MAX_FILE_BYTES = 256 << 20

_UBJSON = re.compile(rb"\{[iUIlL]")


def load(model: Any, **options: Any) -> Forest:
    """Read a path or a fitted object, with the options of `Reading`. A Forest is returned as it is."""
    reading = Reading(**options)
    if isinstance(model, Forest):
        if reading != Reading():
            raise InputError("the options for reading a model do not apply, as this one is already a Forest")
        return model
    if not isinstance(model, str | os.PathLike):
        with _causes(f"the {name_of(model)}"):
            return read(Live(model), reading)
    path = Path(model)
    try:
        with _causes(None):
            data, notes = model_bytes(path, MAX_FILE_BYTES)
            forest = read(_opened(data), reading)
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
        if isinstance(error, KeyError) or isinstance(getattr(error, "obj", None), StandIn):
            raise damaged(f"it lacks the field {error.args[0]!r:.40}") from error
        if isinstance(error, TypeError | AttributeError):
            cause = "a field holds the wrong kind of value, such as text or a fraction for an index"
            raise damaged(cause) from error
        raise damaged(one_line(error)) from error


def _opened(data: bytes) -> StandIn:
    if not data.strip():
        raise ModelError(f"the file is empty; give {FORMATS}")
    if data.startswith(b"PK"):
        return _model_in(skops.loads(data, MAX_FILE_BYTES))
    if xgboost_binary.recognises(data):
        return BoosterFile("xgboost", partial(xgboost.from_document, xgboost_binary.loads(data)))
    if _UBJSON.match(data):
        return _from_document(data, ubjson.loads(data))
    return _from_text(data)


def _model_in(content: Any) -> StandIn:
    """`content` is all that a file of objects holds."""
    if isinstance(content, StandIn):
        return content
    name = f"{content.module}.{content.name}" if isinstance(content, Reference) else name_of(content)
    raise ModelError(f"it holds a {name!r:.80}, which is not supported and is not loaded; give {FORMATS}")


def _from_text(data: bytes) -> StandIn:
    encoding = json.detect_encoding(data)
    start = data[:4096].decode(encoding, errors="replace").lstrip()
    if re.match(r"booster\[\d+\]|\d+:(\[|leaf=)", start):
        raise _dumped("an XGBoost")
    if not re.match(r"[\[{]|tree\s+(version|num_class)=", start):
        raise ModelError(f"it is not a model file that SilentWood knows; give {FORMATS}")
    try:
        text = data.decode(encoding).lstrip()
    except UnicodeDecodeError as error:
        raise damaged(
            f"byte {error.start} is not {error.encoding.upper()}, so it is cut or re-encoded"
        ) from None
    if text.startswith("tree"):
        return BoosterFile("lightgbm", partial(checked_lightgbm, text))
    return _from_document(text.encode(), json.loads(text))


def _from_document(data: bytes, document: Any) -> StandIn:
    if isinstance(document, list):
        if document and "nodeid" in str(document[0]):
            raise _dumped("an XGBoost")
    elif "tree_info" in document:
        raise _dumped("a LightGBM")
    elif "oblivious_trees" in document:
        raise ModelError(f"CatBoost models are not supported; give {FORMATS}")
    elif "learner" in document:
        return BoosterFile("xgboost", partial(checked_xgboost, data, document))
    raise ModelError(f"it is JSON but not an XGBoost model; give {FORMATS}")


def _dumped(library: str) -> ModelError:
    return ModelError(f"it is {library} dump_model listing, not a whole model; write it with save_model")
