"""Text that is about to become part of a model, from a file whose code page is only a guess.

With no model to bear the guess out, only the text itself can. In the Latin alphabet, most letters are ASCII.
Cyrillic, Greek or Chinese that is read as Windows-1252 comes out as runs of accented letters and signs.
"""

import re
from collections.abc import Iterable

from silentwood.errors import InputError
from silentwood.rows.columns import Columns
from silentwood.rows.options import Note
from silentwood.text import listed, quoted

_LATIN = ("cp1252", "cp1250")
_RUN = re.compile(r"[^\x00-\x7f]{3}")
# What Windows-1252 makes of the letters of Central Europe, of DOS and of the Mac.
_SIGN_IN_A_WORD = re.compile(r"[£¥³¹¼¾ƒ†‡‰\u02c6\u02dc\u201a][^\W\d_]|[a-z][£¥¿ƒ†‡‰ŸŠŽŒ]|[a-z][„”][a-z]")


def check_legible(columns: Columns, texts: Iterable[object], note: Note) -> None:
    """Refuse these names, categories or labels if they look garbled, and else show how they were read."""
    charset = columns.guessed_charset
    foreign = sorted({text for text in texts if isinstance(text, str) and not text.isascii()})
    if not charset or not foreign:
        return
    if garbled := next((text for text in foreign if charset not in _LATIN or _looks_garbled(text)), None):
        raise InputError(
            f"{columns.source} is not UTF-8, and as {charset} it has text such as {quoted(garbled)}, which "
            "the model would keep; give its --encoding, such as cp1251 for Cyrillic, cp1250 for Central "
            "Europe or cp1252 for Western Europe, or save it as UTF-8"
        )
    note(f"{columns.source}: as {charset} it has {listed(foreign)}; if that is garbled, give --encoding")


def _looks_garbled(text: str) -> bool:
    letters = [character for character in text if character.isalpha()]
    if letters and not any(map(str.isascii, letters)):
        return True
    return bool(_RUN.search(text) or _SIGN_IN_A_WORD.search(text))
