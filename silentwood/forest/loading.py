"""Any supported model, as a file or a fitted object, to a Forest.

A file is told by its content, not its name. Nothing in it is run, and whatever is wrong is a ModelError.
"""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from silentwood.errors import InputError, ModelError
from silentwood.forest.loaders import lightgbm, skops, ubjson, xgboost, xgboost_binary
from silentwood.forest.loaders.assembly import damaged
from silentwood.forest.model import Forest

MAX_FILE_BYTES = 256 << 20

_UBJSON = re.compile(rb"\{[iUIlL]")
# Protocols 2 to 5, the older text protocols, and joblib's zlib compression.
_PICKLE = re.compile(rb"\x80[\x02-\x05]|c[\w.]+\n\w+\n|x[\x01\x5e\x9c\xda]")
_COMPRESSED = re.compile(rb"\x1f\x8b|BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd")
_PICKLE_SUFFIXES = {".pkl", ".pickle", ".joblib"}
_FORMATS = "an XGBoost or LightGBM file from save_model, or a scikit-learn model saved with skops"


def load(model: Any, *, all_trees: bool = False, missing: float | None = None) -> Forest:
    """Read a path or a fitted object. A Forest is returned as it is.

    `all_trees` goes past an early-stopped model's best iteration. `missing` is the marker that an XGBoost
    model was trained with, which its file does not record.
    """
    if isinstance(model, Forest):
        if all_trees or missing is not None:
            raise InputError(
                "all_trees and missing apply when a model is read, and this one is already a Forest"
            )
        return model
    # Overflow and NaN in a model's numbers are found by checking the results.
    with np.errstate(all="ignore"):
        if not isinstance(model, str | os.PathLike):
            return _from_object(model, all_trees, missing)
        path = Path(model)
        try:
            return _from_file(path, all_trees, missing)
        except ModelError as error:
            raise ModelError(f"{path}: {error}") from error.__cause__


def _from_object(model: Any, all_trees: bool, missing: float | None) -> Forest:
    libraries = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    if "xgboost" in libraries and (hasattr(model, "get_booster") or hasattr(model, "save_raw")):
        return xgboost.from_object(model, all_trees, missing)
    if "lightgbm" in libraries and (hasattr(model, "get_params") or hasattr(model, "model_to_string")):
        _refuse_marker(missing)
        return lightgbm.from_object(model, all_trees)
    if "sklearn" in libraries:
        from silentwood.forest.loaders import sklearn

        _refuse_marker(missing)
        return sklearn.from_object(model)
    raise ModelError(
        f"{type(model).__name__} is not supported; give a path, or a fitted XGBoost, LightGBM or "
        "scikit-learn model"
    )


def _refuse_marker(missing: float | None) -> None:
    if missing is not None and not np.isnan(missing):
        raise ModelError("only XGBoost models have a missing marker; leave out --missing")


def _from_file(path: Path, all_trees: bool, missing: float | None) -> Forest:
    data = _read(path)
    try:
        if xgboost_binary.recognises(data):
            return xgboost.from_document(xgboost_binary.loads(data), all_trees, missing)
        if _UBJSON.match(data):
            return _from_document(ubjson.loads(data), all_trees, missing)
        if data.startswith(b"PK"):
            return _from_object(skops.loads(data, MAX_FILE_BYTES), all_trees, missing)
        _refuse_wrapping(path, data)
        return _from_text(data, all_trees, missing)
    except ModelError:
        raise
    except KeyError as error:
        raise damaged(f"it lacks the field {error.args[0]!r:.40}") from error
    except (TypeError, AttributeError) as error:
        raise damaged(
            "a field holds the wrong kind of value, such as text or a fraction for an index"
        ) from error
    # A damaged file can break any assumption of a parser, ours or a library's, with any kind of error.
    except Exception as error:
        raise damaged(ascii(str(error) or type(error).__name__)[1:-1][:120]) from error


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe or a device has no size until it is read.
            oversized = os.fstat(file.fileno()).st_size > MAX_FILE_BYTES
            data = b"" if oversized else file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ModelError(f"{error.strerror}; give the path of a model file") from None
    if oversized or len(data) > MAX_FILE_BYTES:
        raise ModelError(f"the file is over {MAX_FILE_BYTES >> 20} MiB; train fewer or shallower trees")
    if not data.strip():
        raise ModelError(f"the file is empty; give {_FORMATS}")
    return data


def _refuse_wrapping(path: Path, data: bytes) -> None:
    compressed = _COMPRESSED.match(data)
    if _PICKLE.match(data) or (compressed and _PICKLE_SUFFIXES & set(path.suffixes)):
        raise ModelError(
            "a pickle can run any code, so it is not read; if you trust it, convert it in Python with "
            f"`import joblib, skops.io` and `skops.io.dump(joblib.load({str(path)!r}), 'model.skops')`, or "
            "with save_model for XGBoost and LightGBM"
        )
    if compressed:
        raise ModelError("the file is compressed; unpack it first")


def _from_text(data: bytes, all_trees: bool, missing: float | None) -> Forest:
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
        _refuse_marker(missing)
        return lightgbm.from_text(text)
    return _from_document(json.loads(text), all_trees, missing)


def _from_document(document: Any, all_trees: bool, missing: float | None) -> Forest:
    if isinstance(document, list):
        if document and "nodeid" in str(document[0]):
            raise _dumped("an XGBoost")
    elif "tree_info" in document:
        raise _dumped("a LightGBM")
    elif "oblivious_trees" in document:
        raise ModelError(f"CatBoost models are not supported; give {_FORMATS}")
    elif "learner" in document:
        return xgboost.from_document(document, all_trees, missing)
    raise ModelError(f"it is JSON but not an XGBoost model; give {_FORMATS}")


def _dumped(library: str) -> ModelError:
    return ModelError(f"it is {library} dump_model listing, not a whole model; write it with save_model")
