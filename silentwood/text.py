"""Text from a file, a peer or a library, made harmless: it can drive no terminal or spreadsheet."""

import re
import unicodedata
from collections.abc import Sequence

_UNSAFE_CATEGORIES = frozenset({"Cc", "Cs", "Zl", "Zp"})
_REORDERING = re.compile("[\u202a-\u202e\u2066-\u2069]")
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# A spreadsheet that splits at semicolons starts a new cell after one, whatever our quotes say.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])')
_LONGEST_QUOTED = 60
_MOST_LISTED = 5


def terminal_safe(text: str) -> str:
    """Spell out control characters, line breaks and bidirectional overrides as escapes such as `\\x1b`."""
    if text.isprintable():
        return text
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in _UNSAFE_CATEGORIES or _REORDERING.match(c) else c
        for c in text
    )


def one_line(said: object, most: int | None = 300) -> str:
    """What a peer or a library said, or an error's kind if it says nothing, fit to be part of a message."""
    text = str(said) or (type(said).__name__ if isinstance(said, BaseException) else "")
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.split())[:most])[:most]


def spreadsheet_safe(text: str) -> str:
    """Terminal-safe text, with an apostrophe before whatever a spreadsheet would take for a formula."""
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub(r"\1'", terminal_safe(text))


def quoted(name: object) -> str:
    """A name as it appears in a message."""
    text = str(name)
    return f"'{terminal_safe(text[:_LONGEST_QUOTED])}{'...' if len(text) > _LONGEST_QUOTED else ''}'"


def listed(names: Sequence[object]) -> str:
    """The first few of some names, as they appear in a message."""
    rest = len(names) - _MOST_LISTED
    return ", ".join(map(quoted, names[:_MOST_LISTED])) + (f" and {rest} more" if rest > 0 else "")


def counted(count: int, noun: str) -> str:
    """`1 row`, `2 rows`."""
    return f"{count} {noun}{'' if count == 1 else 's'}"
