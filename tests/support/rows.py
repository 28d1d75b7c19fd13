"""Small schemas, and files read for them."""

from silentwood.forest.schema import Feature, Schema
from silentwood.rows.files.source import Source
from silentwood.rows.files.table import Table, read_table
from silentwood.rows.options import ReadOptions
from silentwood.rows.values import row_values


def named(*names, classes=None, **categories):
    features = tuple(Feature(name, column, categories.get(name)) for column, name in enumerate(names))
    return Schema(features, len(names), True, 1, "sigmoid" if classes else "identity", classes=classes)


def unnamed(width):
    return Schema(tuple(Feature(f"f{column}", column) for column in range(width)), width, False, 1)


def saved(folder, content):
    path = folder / "rows"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(folder, content, schema, **options):
    """The values in a file, and its notes as one text."""
    notes = []
    values = row_values(schema, read_table(saved(folder, content), ReadOptions(**options)), notes.append)
    return values, "\n".join(notes)


def table(content, **options):
    """A file that is never written."""
    content = content.encode() if isinstance(content, str) else content
    return Table(Source.copied("rows", [content]), ReadOptions(**options))
