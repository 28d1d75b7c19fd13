"""Which columns a LightGBM model's vocabularies belong to.

The file lists the categories of the training frame's category columns, in order, but not which columns
those were. They are worked out from what else it says, or the model is refused.
"""

import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

from silentwood.errors import ModelError
from silentwood.forest.loaders.assembly import damaged

_KEY = "pandas_categorical:"


def vocabularies(text: str, names: Sequence[str], summaries: Sequence[str]) -> dict[int, list[Any]]:
    """`summaries` are the `feature_infos`: for each column `[low:high]`, its codes, or `none`."""
    last = text.rstrip().rpartition("\n")[2]
    if len(summaries) != len(names):
        raise damaged(f"it has {len(names)} names for {len(summaries)} features")
    if last and _KEY.startswith(last):
        raise damaged("it is cut short")
    found = re.search(f"^{_KEY}(.*)", text, flags=re.M)
    lists = json.loads(found[1]) if found else None
    if not lists:
        return {}
    sizes = [len(categories) for categories in lists]
    declared = _declared(text, summaries)
    columns = _placed(sizes, declared, summaries) if len(declared) == len(sizes) else None
    if columns is None:
        # An ordered category is trained on as a number, and an integer column may be declared categorical.
        columns = _placed(sizes, range(len(names)), summaries)
        backwards = _placed(sizes[::-1], reversed(range(len(names))), summaries)
        if columns is None or backwards != columns[::-1]:
            raise ModelError(
                "the LightGBM model does not say which columns its categories belong to; train with "
                "categorical_feature naming exactly the frame's category columns, or on their codes"
            )
    return dict(zip(columns, lists, strict=True))


def _declared(text: str, summaries: Sequence[str]) -> list[int]:
    """The columns that were trained on as categorical."""
    columns = {column for column, summary in enumerate(summaries) if summary != "none" and "[" not in summary}
    if listed := re.search(r"^\[categorical_feature: ([\d,]+)\]$", text, flags=re.M):
        columns |= {int(column) for column in listed[1].split(",")} & set(range(len(summaries)))
    return sorted(columns)


def _placed(sizes: Sequence[int], columns: Iterable[int], summaries: Sequence[str]) -> list[int] | None:
    """Each vocabulary in turn on the next column that could hold its codes."""
    remaining = iter(columns)
    placed = [next((c for c in remaining if _could_hold(summaries[c], size)), -1) for size in sizes]
    return None if -1 in placed else placed


def _could_hold(summary: str, size: int) -> bool:
    if summary == "none":
        return True
    # In a list of codes, -1 stands for the rare and the missing.
    least = 0 if "[" in summary else -1
    numbers = map(float, summary.strip("[]").split(":"))
    return all(number.is_integer() and least <= number < size for number in numbers)
