"""A path to the stand-in for what it holds. A file is told by its content, not its name.

After a path and a colon comes the part of it that is meant: a member of an archive, an entry of a saved dict
or list, or an attribute of a saved object. So `model.tar.gz:bundle.pkl:model` picks twice.
"""

import json
import os
import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from silentwood.errors import ModelError
from silentwood.importers.assembly import damaged
from silentwood.importers.checks.booster_files import checked_lightgbm, checked_xgboost
from silentwood.importers.formats import catboost_binary, pickle, skops, ubjson, xgboost_binary
from silentwood.importers.formats.archives import content_at, only_model, plain
from silentwood.importers.formats.mlflow import Logged, Signature, logged_in
from silentwood.importers.libraries import catboost, xgboost
from silentwood.importers.objects import FORMATS, BoosterFile
from silentwood.importers.stand_ins import Reference, StandIn, name_of
from silentwood.text import quoted

_UBJSON = re.compile(rb"\{[iUIlL]")
_MOST_LISTED = 20
# The members of an archive that may act on rows or answers.
_ACTIVE = ("MLmodel", ".py", ".pkl", ".pickle", ".joblib")


@dataclass(frozen=True)
class Opened:
    """`data` is the file that `model` was read from. `beside` are the paths of the entries not picked."""

    model: StandIn
    data: bytes = b""
    notes: tuple[str, ...] = ()
    signature: Signature | None = None
    beside: tuple[str, ...] = ()


def opened(source: str | os.PathLike[str], limit: int) -> Opened:
    """`limit` is on the bytes of a file, and of what it unpacks to."""
    path, picks = _split(os.fspath(source))
    content, logged = content_at(Path(path), limit), None
    notes: list[str] = []
    beside: list[str] = []
    if not isinstance(content, bytes):
        if picks:
            if (member := picks.pop(0)) not in content:
                raise ModelError(f"it has no member {quoted(member)}, but has {_names(list(content))}")
            beside = [f"{path}:{name}" for name in content if name != member and name.endswith(_ACTIVE)]
            path += f":{member}"
        elif logged := logged_in(content, path):
            member = logged.member
            notes = [f"reading the model {quoted(member)}, as MLflow's {logged.flavour} flavour does"]
        else:
            member, *notes = only_model(content, path)
        content = plain(content[member], limit)
    value = _read(content, limit)
    for pick in picks:
        entries = _entries(value)
        if pick not in entries:
            raise ModelError(f"it has no entry {quoted(pick)}, but has {_described(entries) or 'none'}")
        beside = [f"{path}:{name}" for name in entries if name != pick and not name.startswith("_")]
        value, path = entries[pick], f"{path}:{pick}"
    result = Opened(_model(value, path), content, tuple(notes), beside=tuple(beside))
    return _as_logged(result, logged) if logged else result


def _split(source: str) -> tuple[str, list[str]]:
    """A file whose own name has a colon comes first."""
    parts = source.split(":")
    for count in range(len(parts), 0, -1):
        if os.path.exists(path := ":".join(parts[:count])):
            return path, parts[count:]
    return source, []


def _entries(value: Any) -> dict[str, Any]:
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    held = value.state if isinstance(value, StandIn) else value if isinstance(value, dict) else {}
    return {str(key): entry for key, entry in held.items() if isinstance(key, str | int)}


def _names(names: list[str]) -> str:
    return ", ".join(map(quoted, names[:_MOST_LISTED])) + (", ..." if names[_MOST_LISTED:] else "")


def _described(entries: dict[str, Any]) -> str:
    some = [f"{quoted(name)} ({name_of(entries[name])!s:.40})" for name in list(entries)[:_MOST_LISTED]]
    return ", ".join(some) + (", ..." if len(entries) > _MOST_LISTED else "")


def _model(value: Any, path: str) -> StandIn:
    entries = _entries(value)
    if isinstance(value, StandIn):
        inner = [name for name, entry in entries.items() if isinstance(entry, StandIn) and _is_forest(entry)]
        # A fitted estimator, or a subclass of one, has attributes that the owner's own wrapper has not.
        fitted = any(name.endswith("_") or name == "_Booster" for name in entries)
        if inner and not fitted and value.package not in ("sklearn", "imblearn"):
            raise ModelError(
                f"it holds a {value.module + '.' + value.name!r:.80}, whose own code is not run; pick the "
                f"model in it, as in {path}:{inner[0]:.80}, and give --check with that class's own answers"
            )
        return value
    if objects := [name for name, entry in entries.items() if isinstance(entry, StandIn | dict)]:
        if all(name_of(entry) == "LabelEncoder" for entry in entries.values()):
            raise ModelError(
                "it holds only LabelEncoders; leave it out, and give the raw training rows as --categories, "
                "with --check"
            )
        likely = next((name for name in objects if _is_forest(entries[name])), objects[-1])
        raise ModelError(
            f"it holds a {name_of(value)} with the entries {_described(entries)}; pick the model, as in "
            f"{path}:{likely:.80}, and give any steps before it in the same way"
        )
    name = f"{value.module}.{value.name}" if isinstance(value, Reference) else name_of(value)
    held = f" with the entries {_described(entries)}" if isinstance(value, dict) else ""
    raise ModelError(
        f"it holds a {name!r:.80}{held}, which is not supported and is not loaded; give {FORMATS}"
    )


def _is_forest(value: Any) -> bool:
    return bool(re.search("Classifier|Regressor|Ranker|Boost|Pipeline|SearchCV", name_of(value)))


def _as_logged(file: Opened, logged: Logged) -> Opened:
    """A file in a booster's own format does not say which class MLflow makes of it."""
    model = file.model
    if logged.flavour == "catboost":
        model = catboost.from_file(file.data, logged.kind)
    elif logged.flavour == "xgboost" and logged.kind == "Booster" and isinstance(model, BoosterFile):
        reader = model.reader
        model = BoosterFile("xgboost", lambda reading: reader(xgboost.as_booster(reading)))
    return replace(file, model=model, signature=logged.signature)


def _read(data: bytes, limit: int) -> Any:
    """All that a file holds."""
    if not data.strip():
        raise ModelError(f"the file is empty; give {FORMATS}")
    if xgboost_binary.recognises(data):
        return BoosterFile("xgboost", partial(xgboost.from_document, xgboost_binary.loads(data)))
    if data.startswith(b"PK"):
        return skops.loads(data, limit)
    if pickle.recognises(data):
        return pickle.loads(data, limit)
    if catboost_binary.recognises(data):
        return catboost.from_file(data)
    if _UBJSON.match(data):
        return _from_document(data, ubjson.loads(data))
    return _from_text(data)


def _from_text(data: bytes) -> StandIn:
    encoding = json.detect_encoding(data)
    start = data[:4096].decode(encoding, errors="replace").lstrip()
    if re.match(r"booster\[\d+\]|\d+:(\[|leaf=)", start):
        raise _dumped("an XGBoost")
    if start.startswith("version https://git-lfs"):
        raise ModelError("it is Git LFS's pointer to the model, not the model; run git lfs pull")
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
    elif "features_info" in document:
        return catboost.from_file(data)
    elif "learner" in document:
        return BoosterFile("xgboost", partial(checked_xgboost, data, document))
    raise ModelError(f"it is JSON but not an XGBoost or CatBoost model; give {FORMATS}")


def _dumped(library: str) -> ModelError:
    return ModelError(f"it is {library} dump_model listing, not a whole model; write it with save_model")
