"""A server makes up the manifest, and counts the queries. So no schema may choose rows, or test a number."""

import io
import random
from contextlib import suppress

import numpy as np
import openpyxl
import pytest

from silentwood.errors import InputError
from silentwood.forest.formulas.expressions import formula_of, input_at, operation
from silentwood.forest.schema import Feature, Schema, check_schema
from silentwood.rows import values
from silentwood.rows.files import rectangle, text_formats
from silentwood.rows.files.header import Top
from silentwood.rows.options import unsaid
from support.rows import named, table

WORDS = ["pos", "neg", "Total", "New York", "итого", "Омск", "7", "2,5", "NA", ""]


def random_file(draw):
    """A small table with some of all that a reader has to decide on, and the cells of its lines."""
    kinds = draw.choices(["name", "number", "word"], k=draw.randint(1, 3))
    lines = [
        [
            {"name": f"person{row}", "number": str(draw.randint(0, 9)), "word": draw.choice(WORDS)}[k]
            for k in kinds
        ]
        for row in range(draw.randint(2, 6))
    ]
    sums = [str(sum(int(line[i]) for line in lines)) if k == "number" else "" for i, k in enumerate(kinds)]
    if draw.random() < 0.4:
        lines.append([total or draw.choice(["Total", "итого"]) for total in sums])
    if draw.random() < 0.4:
        lines.insert(draw.randint(1, len(lines)), [""] * len(kinds))
    if draw.random() < 0.6:
        lines.insert(0, [f"{kind} {i}" for i, kind in enumerate(kinds)])
    if draw.random() < 0.2:
        lines.insert(0, ["Patients", "North", "May"][: len(kinds) if len(lines) % 2 else 1])
    if draw.random() < 0.05:
        book = openpyxl.Workbook()
        for sheet, part in zip((book.active, book.create_sheet()), (lines[:3], lines[3:]), strict=True):
            for line in part:
                sheet.append(line)
        book.save(content := io.BytesIO())
        return content.getvalue(), lines
    text = "".join(f"{delimiter.join(line)}\n" for delimiter in [draw.choice(",;\t ")] for line in lines)
    return text.encode(draw.choice(["utf-8", "cp1251"])), lines


def probing_schemas(lines, draw):
    """Schemas that take their names, words and widths from the file's own cells."""
    cells = sorted({cell for line in lines for cell in line})
    for line in lines:
        names = sorted({*draw.sample(line, draw.randint(1, len(line)))})
        for is_named in (True, False):
            words = [tuple({"?", *draw.sample(cells, draw.randint(0, len(cells)))}) for _ in names]
            features = tuple(map(Feature, names, range(len(names)), words))
            yield Schema(features, draw.choice([len(names), len(line)]), is_named, 1)


def lines_asked(schema, rows):
    return tuple(line for part in values.checked_parts(schema, rows, unsaid) for line in part.columns.lines)


def check_that_no_schema_chooses_the_rows(files):
    draw, compared = random.Random(0), 0
    for _ in range(files):
        content, lines = random_file(draw)
        outcomes = []
        for schema in probing_schemas(lines, draw):
            with suppress(InputError):
                outcomes.append(lines_asked(schema, table(content)))
        assert len({*outcomes}) <= 1, f"a schema chose the rows of {content!r:.300}"
        compared += len(outcomes) > 1
    assert compared > files / 2


def test_a_schema_can_stop_a_job_but_not_choose_its_rows():
    check_that_no_schema_chooses_the_rows(120)


@pytest.mark.parametrize("fault", ["header", "empty rows", "total", "code page"])
def test_a_reader_that_heeds_the_schema_is_caught(monkeypatch, fault):
    reader, find_top, settle, total = (
        values._reader,
        rectangle.find_top,
        rectangle.settle_empty_rows,
        rectangle.without_total,
    )
    schemas = []

    def named_top(records, *rest):
        names = {feature.name for feature in schemas[-1].features}
        header = next((record for record in records if names <= {*record.cells}), None)
        return Top(header, tuple(header.cells)) if header and schemas[-1].named else find_top(records, *rest)

    def by_width(body, width, file, choice, _, note):
        return settle(body, width, file, choice, width == schemas[-1].columns, note)

    def unless_known(body, *rest):
        return body if "Total" in schemas[-1].features[0].categories else total(body, *rest)

    faults = {
        "header": (rectangle, "find_top", named_top),
        "empty rows": (rectangle, "settle_empty_rows", by_width),
        "total": (rectangle, "without_total", unless_known),
        "code page": (text_formats, "_outline", lambda *_: ""),
    }
    monkeypatch.setattr(
        values, "_reader", lambda schema, rows: schemas.append(schema) or reader(schema, rows)
    )
    monkeypatch.setattr(*faults[fault])
    with pytest.raises(AssertionError, match="a schema chose the rows"):
        check_that_no_schema_chooses_the_rows(120)


@pytest.mark.parametrize("header", ["name,age,dx\n", ""])
@pytest.mark.parametrize("row", [0, 15])
def test_a_right_and_a_wrong_guess_at_a_row_look_alike(header, row):
    text = header + "".join(f"person{i},{30 + i},{'neg' if i % 3 else 'pos'}\n" for i in range(20))

    def outcome(*names):
        with suppress(InputError):
            return lines_asked(named(*names, **dict.fromkeys(names, ("x",))), table(text))

    person = f"person{row}"
    assert outcome(person, "pos") == outcome(person, "neg")
    assert outcome(person, str(30 + row), "pos") == outcome(person, "99", "neg")
    assert outcome(person, "age", "pos") == outcome(person, "age", "neg")


@pytest.mark.parametrize("derived", [False, True])
@pytest.mark.parametrize(("bits", "ends"), [(16, (0, 1e308)), (16, (-5e-324, 5e-324)), (32, ()), (64, ())])
def test_no_number_stops_a_client_that_has_made_numpys_faults_errors(bits, ends, derived):
    """A formula could give such a number for just the rows that the server asks about."""
    numbers = [0, 1, 1e-30, 1e-40, 5e-324, 1e39, -1e308, np.inf, np.nan]
    formula = formula_of([operation("copy", input_at(0))]) if derived else None
    feature, inputs = Feature("x", int(derived), None, *ends, formula=formula), (Feature("x", 0),) * derived
    schema = Schema((feature,), 1, True, 1, bits=bits, inputs=inputs)
    check_schema(schema)
    rows = np.array(numbers)[:, np.newaxis]
    with np.errstate(all="raise"):
        keys = values.row_keys(schema, rows)
    assert keys.tolist() == values.row_keys(schema, rows).tolist()
