"""Which columns a LightGBM model's vocabularies belong to.

The file lists the categories of the training frame's category columns, in order, but not which columns
those were: an ordered category is trained on as a number, and a column of integers may be declared
categorical. What it does hold is a summary of each column's values, which codes must fit.
"""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from silentwood.errors import ModelError
from silentwood.importers.assembly import damaged

_KEY = "pandas_categorical:"
_ADVICE = "give a file of the training rows with --categories"

# How well a vocabulary, by its number, suits a column: from 0, for not at all, to 1.
Fit = Callable[[int, int], float]


def vocabularies(
    text: str, names: Sequence[str], summaries: Sequence[str], seen: Sequence[Sequence[Any]] | None
) -> tuple[dict[int, list[Any]], list[str]]:
    """The vocabularies by column, and notes.

    `summaries` are the `feature_infos`: for each column `[low:high]`, its codes, or `none`. `seen` has each
    column's values in the training rows, if the owner gave them.
    """
    last = text.rstrip().rpartition("\n")[2]
    if len(summaries) != len(names):
        raise damaged(f"it has {len(names)} names for {len(summaries)} features")
    if last and _KEY.startswith(last):
        raise damaged("it is cut short")
    found = re.search(f"^{_KEY}(.*)", text, flags=re.M)
    lists = json.loads(found[1]) if found else None
    if not lists:
        return {}, []

    def fit(number: int, column: int) -> float:
        return _fit(lists[number], summaries[column], None if seen is None else seen[column])

    first = _placed(range(len(lists)), range(len(names)), fit)
    final = _placed(range(len(lists))[::-1], range(len(names))[::-1], fit)[::-1]
    if -1 in first and seen is not None:
        raise ModelError(
            "the rows of --categories do not hold the model's categories; give its training rows"
        )
    if first == final and -1 not in first:
        return dict(zip(first, lists, strict=True)), []
    declared = _declared(text, summaries)
    if len(declared) != len(lists) or not all(map(fit, range(len(lists)), declared)):
        raise _undecided(seen is not None)
    doubted = []
    for number, (column, categories) in enumerate(zip(declared, lists, strict=True)):
        others = set(range(first[number], final[number] + 1)) - set(declared)
        rival = max((fit(number, other) for other in others if summaries[other] != "none"), default=0)
        # Were a vocabulary of words misplaced, its own column would be refused for holding no numbers.
        numeric = all(isinstance(_plain(category), float) for category in categories)
        harmless = not numeric or categories == list(range(len(categories)))
        if rival > fit(number, column) or (rival == fit(number, column) and not harmless):
            raise _undecided(seen is not None)
        if rival and not harmless:
            doubted.append(f"{names[column]!r:.40}")
    note = (
        "the LightGBM model does not say which columns its categories belong to, and they fit "
        f"{', '.join(doubted)} best; to be sure, {_ADVICE}"
    )
    return dict(zip(declared, lists, strict=True)), [note] if doubted else []


def _undecided(given: bool) -> ModelError:
    advice = (
        "train with categorical_feature naming exactly the frame's category columns" if given else _ADVICE
    )
    return ModelError(f"the LightGBM model does not say which columns its categories belong to; {advice}")


def _declared(text: str, summaries: Sequence[str]) -> list[int]:
    """The columns that were trained on as categorical."""
    columns = {column for column, summary in enumerate(summaries) if summary != "none" and "[" not in summary}
    if listed := re.search(r"^\[categorical_feature: ([\d,]+)\]$", text, flags=re.M):
        columns |= {int(column) for column in listed[1].split(",")} & set(range(len(summaries)))
    return sorted(columns)


def _placed(numbers: Iterable[int], columns: Iterable[int], fit: Fit) -> list[int]:
    """Each vocabulary in turn on the next column that it fits, or on -1."""
    remaining = iter(columns)
    return [next((column for column in remaining if fit(number, column)), -1) for number in numbers]


def _fit(categories: Sequence[Any], summary: str, seen: Sequence[Any] | None) -> float:
    """How far up the vocabulary the column's codes reach. An unused column may have held any."""
    codes: Any = range(len(categories))
    if seen is not None:
        numbers = {_plain(category): code for code, category in enumerate(categories)}
        codes = {numbers.get(_plain(value)) for value in seen}
        if None in codes:
            return 0
    if summary == "none":
        return 1
    held = {float(number) for number in summary.strip("[]").split(":")}
    # In a list of codes, -1 stands for the rare and the missing.
    held = held if "[" in summary else held - {-1} or {0.0}
    # LightGBM's summary of a range counts a missing value as 0.
    fits = all(number.is_integer() and (int(number) in codes or not number) for number in held)
    return (max(held) + 1) / max(len(categories), 1) if fits else 0


def _plain(category: Any) -> float | str:
    """One form for a category and for what a file of rows makes of it."""
    try:
        return float({"true": 1, "false": 0}.get(str(category).lower(), category))
    except ValueError:
        return str(category)
