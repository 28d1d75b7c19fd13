"""Bytes to text. A code page is never marked in a file, so the model's own words choose among them."""

import codecs
import re

from silentwood.errors import InputError
from silentwood.rows.expectation import Expectation
from silentwood.rows.options import Note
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


def decode(
    content: bytes, file: str, encoding: str | None, expected: Expectation, note: Note
) -> tuple[str, str | None]:
    """The text of a file, and its code page if that is no more than a guess."""
    encoding = _marked(content) or encoding or _wide(content)
    guess = None
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = _line_after(content[: error.start].decode(encoding or "utf-8", "replace"))
        if encoding:
            raise InputError(
                f"{file}, line {line}: this is not {encoding} text; save the file again as UTF-8, or give "
                "its true --encoding"
            ) from None
        _refuse_binary(content.decode("latin-1"), file)
        _refuse_mixture(content, file, line)
        encoding, borne_out = _code_page(content, expected)
        text, guess = content.decode(encoding), None if borne_out else encoding
        note(f"{file}, line {line}: not UTF-8, so the file is read as {encoding}; --encoding names another")
    _refuse_binary(text, file)
    # DOS ends a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a"), guess


def _line_after(text: str) -> int:
    return len(re.findall(r"\r\n|\r|\n", text)) + 1


def _refuse_binary(text: str, file: str) -> None:
    if "\0" in text:
        raise InputError(
            f"{file}, line {_line_after(text[: text.index(chr(0))])}: binary data where text should be; save "
            "the rows as CSV, TSV, Parquet or xlsx"
        )


def _refuse_mixture(content: bytes, file: str, line: int) -> None:
    """A code page seldom makes valid UTF-8 by chance, so a file that is mostly UTF-8 has been damaged."""
    foreign = re.findall(r"[^\x00-\x7f]", content.decode(errors="replace"))
    if 2 * foreign.count("\ufffd") < len(foreign):
        raise InputError(
            f"{file}, line {line}: a character in another encoding, in a file that is otherwise UTF-8; "
            "type it again, or give --encoding"
        )


def _marked(content: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)


def _wide(content: bytes) -> str | None:
    """UTF-16 with no mark shows in its digits and delimiters, of which every other byte is zero."""
    start = content[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(content: bytes, expected: Expectation) -> tuple[str, bool]:
    """The code page under which most of the model's words appear, and whether any does."""
    words = sorted(folded(word) for word in {*expected.names, *expected.words} if not word.isascii())
    sample = b"\n".join([line for line in content.splitlines() if not line.isascii()][:_MOST_LINES])
    found = {}
    for code_page in _CODE_PAGES:
        try:
            content.decode(code_page)
        except UnicodeDecodeError:
            continue
        if not words:
            return code_page, False
        text = folded(sample.decode(code_page))
        found[code_page] = sum(word in text for word in words[:_MOST_WORDS])
    best = max(found, key=found.__getitem__)
    return best, found[best] > 0
