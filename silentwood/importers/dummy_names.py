"""Which of a model's features are the dummies that `pandas.get_dummies` made of a raw column.

The model keeps only their names, such as `town_Oslo`: a prefix, and then a value. The raw training rows say
which column has that value. A prefix is usually the column's name and a separator. Any other is accepted
where the values leave no doubt of the column.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

from silentwood.errors import ModelError
from silentwood.forest.schema import Label, Schema
from silentwood.importers.stand_ins import plain_name
from silentwood.text import listed, quoted

# The raw training rows: the distinct values of each column, in the order of its dummies.
Distinct = Mapping[str, tuple[Label, ...]]

# What `dummy_na=True` calls a missing value.
_MISSING = ("nan", "<NA>", "None")
# XGBoost and LightGBM refuse some signs in a name, so owners drop those, or all, or put underscores for them.
_SIGNS = (re.compile(r"[\[\]<]"), re.compile(r"[\[\]<>]"), re.compile(r"\W"))
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")


@dataclass
class Dummies:
    """For each feature that was made of `column`, the value that it marks. None is a missing value."""

    column: str
    prefix: str
    marks: dict[str, Label | None] = field(default_factory=dict)

    @property
    def is_named(self) -> bool:
        """Whether the prefix is the column's name, with at most a separator."""
        name, prefix = plain_name(self.column), plain_name(self.prefix)
        return prefix.startswith(name) and not any(map(str.isalnum, prefix[len(name) :]))


def loose_name(name: str) -> str:
    return plain_name(name.strip()).casefold()


def dummies_among(features: Sequence[str], rows: Distinct, derived: Collection[str]) -> list[Dummies]:
    """A feature that is a raw column, or that is `derived` by a formula, is no dummy."""
    raw, own = set(map(loose_name, rows)), set(map(loose_name, features))
    names = [name for name in features if loose_name(name) not in raw and name not in derived]
    likely = [each for each in _candidates(names, rows) if _is_likely(each, rows, own)] if names else []
    found: list[Dummies] = []
    for each in sorted(likely, key=lambda each: (not each.is_named, -len(each.marks))):
        rival = next((other for other in found if not other.marks.keys().isdisjoint(each.marks)), None)
        if rival is None:
            found.append(each)
        elif rival.is_named == each.is_named and not each.marks.keys() < rival.marks.keys():
            raise ModelError(
                f"the features {listed([*each.marks.keys() & rival.marks])} could be dummies of the column "
                f"{quoted(rival.column)} or of {quoted(each.column)}; say what each is with --derive"
            )
    for name, each in product(sorted({*names}.difference(*(each.marks for each in found))), found):
        if each.prefix and not each.prefix[-1].isalnum() and name.startswith(each.prefix):
            raise ModelError(
                f"the feature {quoted(name)} is named as a dummy of {quoted(each.column)}, but the rows of "
                "--categories lack that value; give all of the training rows, or say what it is with --derive"
            )
    return found


def _candidates(names: Sequence[str], rows: Distinct) -> list[Dummies]:
    """Every way to cut a name into a prefix and a value of some column."""
    holders: dict[Label, dict[str, Label | None]] = defaultdict(dict)
    for column, values in rows.items():
        for spelling, value in _spellings(values).items():
            holders[spelling][column] = value
        for word in _MISSING:
            holders[word].setdefault(column, None)
    groups: dict[tuple[str, str], Dummies] = {}
    for name in names:
        for cut in range(len(name) + 1):
            prefix, end = name[:cut], name[cut:]
            # Whole numbers are spelt as floats in a column that has gaps.
            number = _NUMBER.fullmatch(end) and (int(end) if end.isdecimal() else float(end))
            numbers = {} if number is None else holders.get(number, {})
            for column, mark in (numbers | holders.get(plain_name(end), {}) | holders.get(end, {})).items():
                groups.setdefault((column, prefix), Dummies(column, prefix)).marks[name] = mark
    return list(groups.values())


def _spellings(values: Collection[Label]) -> dict[Label, Label]:
    """Each value by the ways in which it may end a name, unless it shares one with another."""
    words = [value for value in values if isinstance(value, str | bool)]
    cleaned: dict[Label, set[Label]] = defaultdict(set)
    for word, (signs, filler) in product(words, product(_SIGNS, ("_", ""))):
        cleaned[plain_name(signs.sub(filler, str(word)))].add(word)
    exact = {str(value) if isinstance(value, bool) else value: value for value in values}
    return {
        spelling: found.pop() for spelling, found in cleaned.items() if spelling and len(found) == 1
    } | exact


def _is_likely(dummies: Dummies, rows: Distinct, features: Collection[str]) -> bool:
    """A feature such as `age_2` may be a square, so numbers need more to show for them than words do."""
    values, marked = rows[dummies.column], set(dummies.marks.values()) - {None}
    # `drop_first=True` leaves one out, and the owner may have dropped more.
    complete, kept = bool(marked) and marked.issuperset(values[1:]), loose_name(dummies.column) in features
    words = any(isinstance(value, str) for value in values)
    if dummies.is_named:
        return words or complete or (len(marked) > 1 and not kept)
    return not kept and not dummies.prefix[-1:].isalnum() and (len(marked) > 1 or (complete and words))


def default_names(schema: Schema, rows: Distinct) -> list[str] | None:
    """For a model without names, those that `get_dummies` gives to these rows, if just one set fits it."""
    if schema.named or len(rows) == schema.columns or any(f.categories for f in schema.features):
        return None
    words = [column for column, values in rows.items() if any(isinstance(value, str) for value in values)]
    layouts = {
        (
            *(column for column in rows if column not in words),
            *(f"{column}_{value}" for column in words for value in (*rows[column], *missing)[first:]),
        )
        for first, missing in product((0, 1), ((), _MISSING[:1]))
    }
    fitting = [list(names) for names in layouts if len(names) == schema.columns]
    return fitting[0] if len(fitting) == 1 else None
