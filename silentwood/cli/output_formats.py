"""What the name of `predict -o FILE` asks for: CSV or TSV, compressed or not. Other formats are refused."""

import bz2
import csv
import gzip
import io
import lzma
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from silentwood.errors import InputError
from silentwood.files import replacing


def _zstandard(file: IO[bytes]) -> Any:
    import zstandard

    return zstandard.ZstdCompressor().stream_writer(file)


_COMPRESSORS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),
    ".bz2": lambda file: bz2.BZ2File(file, "wb"),
    ".xz": lambda file: lzma.LZMAFile(file, "wb"),  # noqa: SIM115
    ".zst": _zstandard,
}
_TABS = (".tsv", ".tab")
_REFUSED = {
    *(".parquet", ".parq", ".pq", ".feather", ".arrow", ".ipc", ".orc", ".avro", ".h5", ".hdf", ".hdf5"),
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".json", ".jsonl", ".ndjson", ".xml", ".yaml", ".yml"),
    *(".html", ".htm", ".md", ".tex", ".pdf", ".docx", ".npy", ".npz", ".pkl", ".pickle", ".joblib", ".mat"),
    *(".db", ".sqlite", ".sqlite3", ".duckdb", ".sql", ".dta", ".sav", ".sas7bdat", ".rds", ".rdata", ".psv"),
    *(".arff", ".svm", ".libsvm", ".zip", ".tar", ".tgz", ".7z", ".rar", ".lz4", ".lzma", ".br", ".z"),
    *(".snappy", ".gzip", ".bzip2", ".zstd"),
}


class OutputFormat:
    """A name that says nothing, such as `out` or `out.txt`, gets CSV. So it is `plain`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._compressor = _COMPRESSORS.get(path.suffix.lower())
        suffix = (Path(path.stem) if self._compressor else path).suffix.lower()
        if suffix in _REFUSED or suffix in _COMPRESSORS:
            raise InputError(
                f"-o cannot write a {suffix} file; end the name with .csv or .tsv, and to compress it add "
                ".gz, .bz2, .xz or .zst"
            )
        self._tabs = suffix in _TABS
        self.plain = not (self._tabs or self._compressor)

    def convert(self, lines: Path) -> None:
        """Write the file, whole or not at all, from a finished job's CSV."""
        with (
            replacing(self._path.resolve()) as draft,
            draft.open("wb") as file,
            self._compressor(file) if self._compressor else file as packed,
            lines.open("rb") as given,
        ):
            if not self._tabs:
                shutil.copyfileobj(given, packed)
                return
            with io.TextIOWrapper(packed, "utf-8", newline="") as text:
                rows = csv.reader(map(bytes.decode, given))
                csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
