"""Which column feeds which feature: by name if both sides have names, and else by position."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection

from silentwood.errors import InputError
from silentwood.forest.schema import Schema
from silentwood.rows.columns import Columns
from silentwood.rows.options import Note
from silentwood.rows.spelling import folded, is_number, is_word, trimmed
from silentwood.rows.text import counted, listed, quoted

_ID_OR_LABEL = re.compile(r"|id|index|unnamed:_\d+|_index_level_\d+_|labels?|target|class")


def match(
    schema: Schema, columns: Columns, note: Note, kept: Collection[int] = (), label: int | None = None
) -> list[int]:
    """The column of each published feature. One that is `kept` may be a feature too, but not the `label`."""
    ruled_out = columns.ignored() | ({label} if label is not None else set())
    candidates = [column for column in range(len(columns.cells)) if column not in ruled_out]
    if schema.named and columns.names is not None and not _merely_numbered(schema, columns.names):
        used = matched = _by_name(schema, columns, {column: columns.names[column] for column in candidates})
    else:
        used = _by_position(schema, columns, candidates, kept, note)
        matched = [used[feature.column] for feature in schema.features]
    if extra := sorted({*candidates} - {*used, *kept}):
        names = [columns.names[column] if columns.names else column + 1 for column in extra]
        note(f"passing over {counted(len(extra), 'column')} that the model does not take: {listed(names)}")
    return matched


def check_width(schema: Schema, width: int, source: str, fix: str = "") -> None:
    """Refuse columns that are matched by position unless there are as many as the model has."""
    if width != schema.columns:
        raise InputError(
            f"{source} has {counted(width, 'column')} and the model takes {schema.columns}, by position; "
            + (fix or "give each row exactly the model's columns, in the order of training")
        )


def _merely_numbered(schema: Schema, names: tuple[str, ...]) -> bool:
    """pandas calls the columns of a bare array 0, 1, ..., which are names only if the model has them too."""
    return names == tuple(map(str, range(len(names)))) and not all(f.name in names for f in schema.features)


def _by_name(schema: Schema, columns: Columns, free: dict[int, str]) -> list[int]:
    found: dict[int, int] = {}
    spellings: tuple[Callable[[str], str], ...] = (str, trimmed, folded)
    for spelling in spellings:
        offered, wanted = defaultdict(list), defaultdict(list)
        for column, name in free.items():
            offered[spelling(name)].append(column)
        for index, feature in enumerate(schema.features):
            if index not in found:
                wanted[spelling(feature.name)].append(index)
        for name, features in wanted.items():
            if len(offered[name]) > 1:
                first, second = (column + (columns.file is not None) for column in offered[name][:2])
                raise InputError(
                    f"columns {first} and {second} of {columns.source} could both be the feature "
                    f"{quoted(schema.features[features[0]].name)}; rename or remove one"
                )
            if offered[name] and len(features) == 1:
                found[features[0]] = offered[name][0]
                del free[offered[name][0]]
    if missing := [feature.name for index, feature in enumerate(schema.features) if index not in found]:
        others = f", or rename among {listed(list(free.values()))}" if free else ""
        raise InputError(
            f"{columns.source} lacks {counted(len(missing), 'column')} that the model needs: "
            f"{listed(missing)}; add what is missing{others}"
        )
    return [found[index] for index in range(len(schema.features))]


def _by_position(
    schema: Schema, columns: Columns, candidates: list[int], kept: Collection[int], note: Note
) -> list[int]:
    """The model's own columns. Spare ones go only if that leaves exactly the right number."""
    if len(candidates) > schema.columns:
        choices = _narrowings(schema, columns, [column for column in candidates if column not in kept])
        choices += _narrowings(schema, columns, candidates)
        candidates = next((choice for choice in choices if len(choice) == schema.columns), candidates)
    spare = columns.file is not None and len(candidates) > schema.columns
    fix = "name each one that is no feature with --ignore or --keep" if spare else ""
    check_width(schema, len(candidates), columns.source, fix)

    if columns.file and schema.named:
        note(f"{columns.file} has no column names, so its columns are taken in the order of training")
    elif suspects := [column for column in candidates if _is_id_or_label(columns, column)]:
        note(f"the model has no feature names, so even {columns.title(suspects[0])} is taken as a feature")
    elif columns.file and columns.names:
        first, last = columns.title(candidates[0]), columns.title(candidates[-1])
        note(f"the model has no feature names, so it takes its features by position, from {first} to {last}")
    return candidates


def _narrowings(schema: Schema, columns: Columns, candidates: list[int]) -> list[list[int]]:
    """Ever fewer columns, as those go that are least like features."""
    steps = [candidates, [column for column in candidates if not _is_id_or_label(columns, column)]]
    if columns.file and not any(feature.categories for feature in schema.features):
        steps.append([column for column in steps[-1] if not _is_text(columns, column)])
    if columns.names:
        # These names are also those of features, so they count only where an id and a label usually stand.
        first, last = folded(columns.names[0]), folded(columns.names[-1])
        ends = {len(columns.names) - 1} if last == "y" else set()
        if first.endswith("_id") and len({*map(str, columns.cells[0])}) == columns.rows:
            ends.add(0)
        steps.append([column for column in steps[-1] if column not in ends])
    return steps


def _is_id_or_label(columns: Columns, column: int) -> bool:
    return columns.names is not None and bool(_ID_OR_LABEL.fullmatch(folded(columns.names[column])))


def _is_text(columns: Columns, column: int) -> bool:
    cells = columns.cells[column]
    return any(map(is_word, cells)) and not any(map(is_number, cells))
