"""The one model in an archive, as SageMaker packs it, or in an MLflow folder. Nothing is written to disk."""

import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from silentwood.errors import ModelError
from silentwood.importers.formats import xgboost_binary

# Protocols 2 to 5, the older text protocols, and joblib's zlib compression.
_PICKLE = re.compile(rb"\x80[\x02-\x05]|c[\w.]+\n\w+\n|x[\x01\x5e\x9c\xda]")
_COMPRESSED = re.compile(rb"\x1f\x8b|BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd")
_PICKLE_SUFFIXES = {".pkl", ".pickle", ".joblib"}
_XGBOOST = re.compile(rb"\{.{0,200}?learner", re.S)
_LIGHTGBM = re.compile(rb"tree\s+(version|num_class)=")

Members = Iterator[tuple[str, bytes]]


def model_bytes(path: Path, limit: int) -> tuple[bytes, tuple[str, ...]]:
    """The bytes of the model at or in `path`, and notes on where it was found."""
    try:
        if (path / "MLmodel").is_file():
            files = sorted(file for file in path.rglob("*") if file.is_file())
            return _chosen((file.relative_to(path).as_posix(), _read(file, limit)) for file in files)
        data = _read(path, limit)
    except OSError as error:
        raise ModelError(f"{error.strerror}; give the path of a model file or an MLflow folder") from None
    try:
        if data.startswith(b"PK") and not _is_skops(data):
            return _chosen(_zipped(data, limit))
        if _is_tar(data):
            return _chosen(_tarred(data, limit))
    except (
        tarfile.TarError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        EOFError,
        OSError,
        RuntimeError,
    ):
        raise ModelError("the archive is damaged, cut short or encrypted; copy or pack it again") from None
    if _is_pickle(path.name, data):
        raise _pickled(str(path))
    if _COMPRESSED.match(data):
        raise ModelError("the file is compressed; unpack it first")
    return data, ()


def _read(path: Path, limit: int) -> bytes:
    with path.open("rb") as file:
        # A pipe or a device has no size until it is read.
        size = path.stat().st_size
        data = b"" if size > limit else file.read(size + 1 if size else limit + 1)
    if max(size, len(data)) > limit:
        raise ModelError(f"the file is over {limit >> 20} MiB; train fewer or shallower trees")
    return data


def _is_tar(data: bytes) -> bool:
    return data[257:262] == b"ustar" or bool(_COMPRESSED.match(data) and tarfile.is_tarfile(io.BytesIO(data)))


def _is_skops(data: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return "schema.json" in archive.namelist()


def _is_pickle(name: str, data: bytes) -> bool:
    if xgboost_binary.recognises(data):
        return False
    return bool(
        _PICKLE.match(data) or (_COMPRESSED.match(data) and _PICKLE_SUFFIXES & {*Path(name).suffixes})
    )


def _is_model(data: bytes) -> bool:
    if data.startswith(b"PK"):
        return _is_skops(data)
    # What XGBoost's save_config writes begins as a model does.
    xgboost = _XGBOOST.match(data) and b"tree_info" in data
    return bool(xgboost or _LIGHTGBM.match(data) or xgboost_binary.recognises(data))


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise ModelError(f"it unpacks to over {limit >> 20} MiB; give the model file itself")


def _tarred(data: bytes, limit: int) -> Members:
    with tarfile.open(fileobj=io.BytesIO(data)) as archive:
        for member in archive:
            _check_size(member.offset_data + member.size, limit)
            if member.isfile() and (file := archive.extractfile(member)):
                yield member.name, file.read()
        # A compressed stream's checksum is tested only once it is read to its end.
        while archive.fileobj.read(1 << 20):
            _check_size(archive.fileobj.tell(), limit)


def _zipped(data: bytes, limit: int) -> Members:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()), limit)
        for member in archive.infolist():
            yield member.filename, archive.read(member)


def _chosen(members: Members) -> tuple[bytes, tuple[str, ...]]:
    models, pickles, code = {}, [], []
    for name, data in members:
        if _is_model(data):
            models[name] = data
        elif _is_pickle(name, data):
            pickles.append(name)
        elif name.endswith(".py"):
            code.append(name)
    if len(models) > 1:
        raise ModelError(f"it holds several models, {_named(list(models))}; give the path of one")
    if not models:
        raise _pickled(pickles[0]) if pickles else ModelError("it holds no XGBoost, LightGBM or skops file")
    note = f"reading the model {_named(list(models))}"
    if pickles or code:
        note += f", without {_named(pickles + code)}: what they do to rows or answers is not done"
    return models.popitem()[1], (note,)


def _named(names: list[str]) -> str:
    return ", ".join(f"{name!r:.80}" for name in names[:4]) + (", ..." if names[4:] else "")


def _pickled(name: str) -> ModelError:
    return ModelError(
        "a pickle can run any code, so it is not read; if you trust it, convert it in Python with "
        f"`import joblib, skops.io` and `skops.io.dump(joblib.load({name!r}), 'model.skops')`, or "
        "with save_model for XGBoost and LightGBM"
    )
