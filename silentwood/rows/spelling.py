"""How people spell numbers, missing values and column names. The caller says what the decimal mark is."""

import re
import unicodedata

DASHES = frozenset({"-", "--", "\u2013", "\u2014"})
# These may also be meant as a category, or as 0, so reading one as missing is worth a note.
DOUBTFUL = DASHES | {"none", "nil", "missing"}
_MISSING = DOUBTFUL | (
    {
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "#n/a n/a",
        "#na",
        "<na>",
        "nan",
        "-nan",
        "+nan",
        "null",
        "\\n",
        "?",
        ".",
    }
    | {"(null)", "[null]", "<null>", "#null!", "nan(ind)", "-nan(ind)"}
    | {"1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}
)
# Stata and SAS have a missing number for each letter, and pandas has NaT.
_MISSING_NUMBER = re.compile(r"\.[a-z_]|nat")
_ID_OR_LABEL = re.compile(r"|id|index|unnamed:_\d+|_index_level_\d+_|labels?|target|class")
_ID = re.compile(r"(.*_)?(id|uid|uuid)|id_.*|index|unnamed:_\d+|row_?(number|num|no)")
_NOT_LETTERS = re.compile(r"[\W_]+")
TRUTHS = {"true": 1.0, "false": 0.0}

_INFINITY = re.compile(r"[+-]?inf(inity)?")
_TO_ASCII = {0x2212: "-", 0x2019: "'", 0xA0: " ", 0x2009: " ", 0x202F: " ", 0x200B: ""}
_TO_ASCII |= {full_width: chr(full_width - 0xFEE0) for full_width in range(0xFF0B, 0xFF1A)}
# A byte-order mark between two digits is where files were joined, so it parts them as a line's end would.
_TO_ASCII[0xFEFF] = "\n"


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" if other == "," else ""
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}((?P=group)\d{{3}})*{lakhs}"
    return re.compile(rf"[+-]?(({whole})([{mark}]\d*)?|(\d+[{mark}]?\d*|[{mark}]\d+)(e[+-]?\d+)?)", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_LONGEST_NUMBER = 400


def _tidy(text: str) -> str:
    return (text if text.isascii() else text.translate(_TO_ASCII)).strip().lower()


def spells_missing(text: str) -> bool:
    """Whether this is one of the usual ways to write that there is no value."""
    return _tidy(text) in _MISSING


def spells_no_number(text: str) -> bool:
    """Whether this says that there is no value, in a column that can only hold numbers."""
    return spells_missing(text) or bool(_MISSING_NUMBER.fullmatch(_tidy(text)))


def number(text: str, mark: str) -> float | None:
    """The float64 that `text` spells with this decimal mark, if it spells one. True and false are 1 and 0."""
    text = _tidy(text)
    if len(text) <= _LONGEST_NUMBER and _GRAMMARS[mark].fullmatch(text):
        return float(text.translate(_TO_PYTHON[mark]))
    return float(text) if _INFINITY.fullmatch(text) else TRUTHS.get(text)


def is_blank(cell: object) -> bool:
    """Whether a cell shows nothing."""
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_number(cell: object) -> bool:
    """Whether a cell holds a number, under either decimal mark."""
    if isinstance(cell, str):
        return number(cell, ".") is not None or number(cell, ",") is not None
    return isinstance(cell, int | float)


def is_word(cell: object) -> bool:
    """Whether a cell holds text that is neither a number nor a missing value."""
    return isinstance(cell, str) and not spells_no_number(cell) and not is_number(cell)


def trimmed(text: str) -> str:
    """Text without the differences that cannot be seen: outer spaces, and how accents are composed."""
    return unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").strip()


def folded(name: str) -> str:
    """A column name without its case, and with spaces, hyphens and underscores all alike."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", trimmed(name)).casefold())


def bare(name: str) -> str:
    """A folded name without what tools add: NumPy's `#`, Weka's quotes, and R's `.` for a space."""
    return folded(name.replace(".", "_")).strip("#'\"_")


def letters(cell: object) -> str:
    """A name without its case, spaces and punctuation, in which two exports of one table may differ."""
    text = "" if cell is None else unicodedata.normalize("NFKC", str(cell)).casefold()
    return text if text.isalnum() else _NOT_LETTERS.sub("", text)


def is_id(name: str) -> bool:
    """Whether a name is that of an identifier: `id`, `customer_id`, `CustomerID`, `Unnamed: 0`."""
    return bool(_ID.fullmatch(bare(re.sub("(?<=[a-z])(?=[A-Z])", "_", name))))


def is_id_or_label(name: str) -> bool:
    """Whether a column of this name is seldom a feature."""
    return bool(_ID_OR_LABEL.fullmatch(folded(name)))
