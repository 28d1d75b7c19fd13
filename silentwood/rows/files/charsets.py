"""Bytes to lines of text. A code page is never marked in a file, so the model's words choose among them."""

import codecs
import io
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice

from silentwood.errors import InputError
from silentwood.rows.files.source import Source
from silentwood.rows.spelling import folded

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# The likeliest first, as it wins a tie. Mac Roman decodes any bytes, so there is always a reading.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "cp437"),
    *("cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp852", "cp866", "koi8_r", "euc_jp"),
    *("iso8859_2", "iso8859_15"),
)
_MOST_WORDS = 500
_MOST_LINES = 2000
_LONGEST_LINE = 1 << 24


def text_lines(source: Source, charset: str, errors: str = "strict") -> Iterator[str]:
    """Each line, with its ending."""
    text = io.TextIOWrapper(source.stream(), charset, errors, newline="")
    try:
        for number, line in enumerate(iter(partial(text.readline, _LONGEST_LINE), ""), 1):
            if len(line) == _LONGEST_LINE:
                raise InputError(
                    f"{source.file}, line {number}: {_LONGEST_LINE:,} characters or more; give a file with "
                    "a row on each line"
                )
            # Files that were joined have a mark each, and DOS ends a file with Ctrl-Z.
            yield line.lstrip("\ufeff\x1a").rstrip("\x1a")
    except UnicodeError:
        raise InputError(
            f"{source.file} is not {charset} text; save it again as UTF-8, or give its true --encoding"
        ) from None


def own_charset(source: Source, stated: str | None) -> tuple[str, int | None]:
    """The charset by the file and the user alone. If it is a guess, also the first line that is not UTF-8."""
    known = _marked(source.start) or stated or _wide(source.start)
    charset = known or "utf-8"
    if _fits(source, charset):
        return charset, None
    if line := _first_line(source, charset, "\0"):
        raise InputError(
            f"{source.file}, line {line}: binary data where text should be; save the rows as CSV, TSV, "
            "Parquet or xlsx"
        )
    line = _first_line(source, charset, "\ufffd")
    if known:
        raise InputError(
            f"{source.file}, line {line}: this is not {known} text; save the file again as UTF-8, or give "
            "its true --encoding"
        )
    _refuse_mixture(source, line)
    return next((page for page in _CODE_PAGES if _fits(source, page)), "mac_roman"), line


def borne_out(source: Source, words: Collection[str]) -> str | None:
    """The code page under which most of these words appear, if any does."""
    if not (sought := _sought(words)):
        return None
    foreign = (line for line in text_lines(source, "latin-1") if not line.isascii())
    sample = "".join(islice(foreign, _MOST_LINES)).encode("latin-1")
    texts = ((page, folded(sample.decode(page, "replace"))) for page in _CODE_PAGES)
    found = {page: sum(word in text for word in sought) for page, text in texts}
    ranked = sorted(found, key=lambda page: -found[page])
    return next((page for page in ranked if found[page] and _fits(source, page)), None)


def refuse_joined_utf8(source: Source, words: Collection[str], foreign_line: int) -> None:
    """Refuse a file in a code page if part of it is UTF-8, by its mark or by one of these words."""
    sought = _sought(words)
    for number, line in enumerate(text_lines(source, "latin-1"), 1):
        with suppress(UnicodeError):
            text = "" if line.isascii() else line.encode("latin-1").decode()
            if text and (text.startswith("\ufeff") or any(map(folded(text).__contains__, sought))):
                raise InputError(
                    f"{source.file}: line {number} is UTF-8 and line {foreign_line} is not, as if files were "
                    "joined; save them all as UTF-8"
                )


def _sought(words: Collection[str]) -> list[str]:
    return sorted(folded(word) for word in words if not word.isascii())[:_MOST_WORDS]


def _texts(source: Source, charset: str, errors: str = "strict") -> Iterable[str]:
    decoder = codecs.getincrementaldecoder(charset)(errors)
    return (decoder.decode(block, final=not block) for block in chain(source.blocks(), [b""]))


def _fits(source: Source, charset: str) -> bool:
    try:
        return not any("\0" in text for text in _texts(source, charset))
    except UnicodeError:
        return False


def _first_line(source: Source, charset: str, character: str) -> int | None:
    lines = enumerate(text_lines(source, charset, "replace"), 1)
    return next((number for number, line in lines if character in line), None)


def _refuse_mixture(source: Source, line: int | None) -> None:
    """A code page seldom makes valid UTF-8 by chance, so a file that is mostly UTF-8 has been damaged."""
    foreign = (re.sub(r"[\x00-\x7f]+", "", text) for text in _texts(source, "utf-8", "replace"))
    if sum(len(text) - 2 * text.count("\ufffd") for text in foreign) > 0:
        raise InputError(
            f"{source.file}, line {line}: a character in another encoding, in a file that is otherwise "
            "UTF-8; type it again, or give --encoding"
        )


def _marked(start: bytes) -> str | None:
    return next((charset for mark, charset in _MARKS if start.startswith(mark)), None)


def _wide(start: bytes) -> str | None:
    """UTF-16 with no mark shows in its digits and delimiters, of which every other byte is zero."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
