"""What is at a path: a file's bytes, or the members of an archive or MLflow folder. Nothing is written."""

import io
import lzma
import posixpath
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from silentwood.errors import ModelError
from silentwood.importers.formats import catboost_binary, pickle, xgboost_binary
from silentwood.importers.formats.compression import check_size, is_compressed, unpacked, unzipped
from silentwood.text import listed

_PICKLE_SUFFIXES = {".pkl", ".pickle", ".joblib", ".sav", ".z"}
_XGBOOST = re.compile(rb"\{.{0,200}?learner", re.S)
_LIGHTGBM = re.compile(rb"tree\s+(version|num_class)=")
_CATBOOST = re.compile(rb'\s*\{\s*"(ctr_data|features_info)"')
_MOST_MEMBERS = 1 << 16
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)

Members = Mapping[str, bytes]


class _Folder(Mapping[str, bytes]):
    """Its files are read only when they are asked for."""

    def __init__(self, path: Path, limit: int) -> None:
        files = sorted(file for file in path.rglob("*") if file.is_file())
        self._files, self._limit = {file.relative_to(path).as_posix(): file for file in files}, limit

    def __getitem__(self, name: str) -> bytes:
        return _read(self._files[name], self._limit)

    def __iter__(self) -> Iterator[str]:
        return iter(self._files)

    def __len__(self) -> int:
        return len(self._files)


def content_at(path: Path, limit: int) -> bytes | Members:
    """A compressed file is unpacked. An MLmodel file stands for its folder."""
    folder = path.parent if path.name == "MLmodel" else path
    if (folder / "MLmodel").is_file():
        return _Folder(folder, limit)
    data = plain(_read(path, limit), limit)
    try:
        if data.startswith(b"PK") and not _is_skops(data):
            return dict(_zipped(data, limit))
        if data[257:262] == b"ustar" or _is_old_tar(data):
            return dict(_tarred(data, limit))
    except _DAMAGE:
        raise ModelError("the archive is damaged, cut short or encrypted; copy or pack it again") from None
    return data


def plain(data: bytes, limit: int) -> bytes:
    """Unpacked. XGBoost's old format starts with a number, which may look like any signature."""
    return data if xgboost_binary.recognises(data) else unpacked(data, limit)


def only_model(members: Members, path: str) -> tuple[str, str]:
    """The name of the one model among them, and a note. A pickle is taken only if there is no other."""
    models, pickles = models_among(members)
    if len(found := models or pickles) > 1:
        raise ModelError(
            f"it holds several models, {listed(found)}; name one after a colon, as in {path}:{found[0]:.80}"
        )
    if not found:
        raise ModelError("it holds no model file that SilentWood knows")
    note = f"reading the model {listed(found)}"
    if others := [name for name in (*pickles, *_code(members)) if name not in found]:
        note += f", without {listed(others)}: what they do to rows or answers is not done"
    return found[0], note


def models_among(members: Members) -> tuple[list[str], list[str]]:
    """The names of the files in a library's own format or skops', and those of the pickles."""
    models, pickles = [], []
    for name, data in members.items():
        if _is_model(data):
            models.append(name)
        elif pickle.recognises(data) or (is_compressed(data) and _PICKLE_SUFFIXES & {*Path(name).suffixes}):
            pickles.append(name)
    return models, pickles


def _code(members: Members) -> Sequence[str]:
    return [name for name in members if name.endswith(".py")]


def _read(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe or a device has no size until it is read.
            size = path.stat().st_size
            data = b"" if size > limit else file.read(size + 1 if size else limit + 1)
    except OSError as error:
        raise ModelError(f"{error.strerror}; give the path of a model file or an MLflow folder") from None
    if max(size, len(data)) > limit:
        raise ModelError(f"the file is over {limit >> 20} MiB; train fewer or shallower trees")
    return data


def _is_old_tar(data: bytes) -> bool:
    """The oldest tar has no signature, but its header has a checksum."""
    try:
        return bool(tarfile.TarInfo.frombuf(data[: tarfile.BLOCKSIZE], "utf-8", "replace"))
    except tarfile.HeaderError:
        return False


def _is_skops(data: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return "schema.json" in archive.namelist()


def _is_model(data: bytes) -> bool:
    if data.startswith(b"PK"):
        return zipfile.is_zipfile(io.BytesIO(data)) and _is_skops(data)
    # What XGBoost's save_config writes begins as a model does.
    xgboost = (_XGBOOST.match(data) and b"tree_info" in data) or xgboost_binary.recognises(data)
    return bool(xgboost or _LIGHTGBM.match(data) or _CATBOOST.match(data) or catboost_binary.recognises(data))


def _tarred(data: bytes, limit: int) -> Iterator[tuple[str, bytes]]:
    size = 0
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        for count, member in enumerate(archive):
            # A sparse member takes less room in the archive than out of it.
            check_size(size := size + member.size, limit)
            if member.size < 0 or count > _MOST_MEMBERS:
                raise tarfile.ReadError
            if member.isfile() and (file := archive.extractfile(member)):
                yield posixpath.normpath(member.name), file.read()


def _zipped(data: bytes, limit: int) -> Iterator[tuple[str, bytes]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), limit)
        for member in archive.infolist():
            yield posixpath.normpath(member.filename), unzipped(archive, member)
