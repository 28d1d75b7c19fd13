"""Which column feeds which feature: by name if both sides have names, and else by position."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence

from silentwood.errors import InputError
from silentwood.forest.schema import Schema
from silentwood.rows.columns import Columns
from silentwood.rows.options import Note
from silentwood.rows.spelling import bare, folded, is_blank, is_id_or_label, is_number, is_word, trimmed
from silentwood.text import counted, listed, quoted

# Ever looser. The second is what LightGBM does to the names that it is trained on.
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    lambda name: name.replace(" ", "_"),
    trimmed,
    lambda name: trimmed(name).replace(" ", "_"),
    lambda name: trimmed(name).replace(" ", "_").strip("_"),
    folded,
    bare,
)


def match(
    schema: Schema, columns: Columns, note: Note, kept: Collection[int] = (), label: int | None = None
) -> list[int]:
    """The column of each published feature. One that is `kept` may be a feature too, but not the `label`."""
    ruled_out = columns.ignored() | ({label} if label is not None else set())
    candidates = [column for column in range(len(columns.cells)) if column not in ruled_out]
    if columns.names is not None and goes_by_name(schema, columns):
        used = matched = _by_name(schema, columns, {column: columns.names[column] for column in candidates})
    else:
        if columns.doubt:
            raise InputError(columns.doubt)
        candidates = [column for column in candidates if column not in columns.index]
        used = _by_position(schema, columns, candidates, kept, note)
        matched = [used[feature.column] for feature in schema.features]
        _check_top(schema, columns, matched)
    spare = sorted({*candidates} - {*used, *kept} - columns.index)
    if extra := [column for column in spare if not columns.is_void(column)]:
        names = [columns.names[column] if columns.names else column + 1 for column in extra]
        note(f"passing over {counted(len(extra), 'column')} that the model does not take: {listed(names)}")
    return matched


def goes_by_name(schema: Schema, columns: Columns) -> bool:
    """Whether both sides have names that count."""
    names = columns.names
    if not schema.named or names is None:
        return False
    if columns.fields and len(names) == schema.columns:
        # A named tuple goes by position as any tuple does, unless a name shows that to be wrong.
        places = {folded(name): column for column, name in enumerate(names)}
        return any(places.get(folded(f.name), f.column) != f.column for f in schema.features)
    # pandas calls the columns of a bare array 0, 1, ..., which are names only if the model has them too.
    names = tuple(name for column, name in enumerate(names) if column not in columns.index)
    return names != tuple(map(str, range(len(names)))) or all(f.name in names for f in schema.features)


def _check_top(schema: Schema, columns: Columns, matched: Sequence[int]) -> None:
    """Refuse a file whose first line the model would read otherwise. It may not choose for the file."""
    if columns.guessed_top is None:
        return
    if columns.names is not None:
        pairs = zip(schema.features, matched, strict=True)
        doubtful = any(trimmed(columns.names[column]) in (f.categories or ()) for f, column in pairs)
    else:
        # Only the line's shape counts. To compare it with the names would let a server test a row.
        cells = [str(columns.cells[column][0]).strip() for column in matched if columns.rows]
        odd = [f.name for f in schema.features if not is_word(f.name) or f.name in (f.categories or ())]
        whole = all(cell.isdecimal() for cell in cells if is_number(cell))
        doubtful = (
            schema.named and bool(odd) and len({*cells}) == len(cells) and not any(map(is_blank, cells))
        )
        doubtful &= whole or not all(map(str.isdecimal, odd))
        # The exception is a line of words alone. It would be the header, and be compared, had none of them
        # come again below it, as they do where files were joined.
        top = [column[0] for column in columns.cells if columns.rows]
        if schema.named and all(map(is_word, top)):
            doubtful |= {folded(f.name) for f in schema.features} <= {*map(folded, top)}
    if doubtful:
        raise InputError(
            f"{columns.file}, line {columns.guessed_top}: for this model, the line could be the header or a "
            f"row; give --header {columns.guessed_top}, or --header 0 if there is none"
        )


def _by_name(schema: Schema, columns: Columns, free: dict[int, str]) -> list[int]:
    found: dict[int, int] = {}
    for spelling in _SPELLINGS:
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
        if columns.guessed_top and not found:
            others = f", or give --header if line {columns.guessed_top} is not the header (0 for none)"
        lacks = f"lacks {counted(len(missing), 'column')} that the model needs: {listed(missing)}"
        if columns.doubt:
            raise InputError(f"{columns.doubt}. As it was read, it {lacks}")
        raise InputError(f"{columns.source} {lacks}; add what is missing{others}")
    return [found[index] for index in range(len(schema.features))]


def _by_position(
    schema: Schema, columns: Columns, candidates: list[int], kept: Collection[int], note: Note
) -> list[int]:
    """The model's own columns. Spare ones go only if that leaves exactly the right number."""
    void = [column for column in reversed(candidates) if columns.is_void(column)]
    # Only a sheet has a margin. In text, a first column with no name and no values is a feature or a border.
    last = max({*candidates} - {*void}, default=-1)
    first = min({*candidates} - {*void}, default=0) if columns.delimiter in (None, "|", "\u2502") else 0
    edges = [column for column in void if column > last] + [c for c in reversed(void) if c < first]
    candidates = sorted({*candidates} - {*edges[: max(0, len(candidates) - schema.columns)]})
    if len(candidates) > schema.columns:
        choices = _narrowings(schema, columns, [column for column in candidates if column not in kept])
        choices += _narrowings(schema, columns, candidates)
        candidates = next((choice for choice in choices if len(choice) == schema.columns), candidates)
    if len(candidates) != schema.columns:
        fix = "give each row exactly the model's columns, in the order of training"
        if columns.file and len(candidates) > schema.columns:
            fix = "name each one that is no feature with --ignore or --keep"
            if schema.named and columns.names is None and columns.guessed_top:
                fix += f", or give --header {columns.guessed_top} if that line has the names"
        elif columns.delimiter and len(columns.cells) == 1:
            fix += ", or name what separates them with --delimiter"
        elif not columns.file and columns.rows == 1 == schema.columns:
            fix = "a flat list of values is one row, so give each value a row of its own"
        raise InputError(
            f"{columns.source} has {counted(len(candidates), 'column')} and the model takes "
            f"{schema.columns}, by position; {fix}"
        )

    if columns.stored is not None:
        return candidates
    if columns.file and schema.named:
        note(f"{columns.file} has no column names, so its columns are taken in the order of training")
    elif suspects := [column for column in candidates if _is_id_or_label(columns, column)]:
        note(f"the model has no feature names, so even {columns.title(suspects[0])} is taken as a feature")
    elif columns.file and columns.names:
        span = f"from {columns.title(candidates[0])} to {columns.title(candidates[-1])}"
        note(f"the model has no feature names, so it takes its features by position, {span}")
    return candidates


def _narrowings(schema: Schema, columns: Columns, candidates: list[int]) -> list[list[int]]:
    """Ever fewer columns, as those go that are least like features."""
    steps = [candidates, [column for column in candidates if not _is_id_or_label(columns, column)]]
    if columns.file and not any(feature.categories for feature in schema.features):
        steps.append([column for column in steps[-1] if not _is_text(columns, column)])
    if columns.names:
        # These names are also those of features, so they count only where an id and a label usually stand.
        last = max({*range(len(columns.names))} - columns.index)
        ends = {last} if folded(columns.names[last]) == "y" else set()
        if folded(columns.names[0]).endswith("_id") and len({*map(str, columns.cells[0])}) == columns.rows:
            ends.add(0)
        steps.append([column for column in steps[-1] if column not in ends])
    return steps


def _is_id_or_label(columns: Columns, column: int) -> bool:
    return columns.names is not None and is_id_or_label(columns.names[column])


def _is_text(columns: Columns, column: int) -> bool:
    cells = columns.cells[column]
    return any(map(is_word, cells)) and not any(map(is_number, cells))
