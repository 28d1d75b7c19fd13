import bz2
import gzip
import io
import json
import lzma
import sys
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from silentwood.errors import InputError
from silentwood.rows.files.table import read_table
from silentwood.rows.options import ReadOptions
from silentwood.rows.values import row_values
from silentwood.text import terminal_safe
from support.rows import named, read, table, unnamed

NAN = np.nan
SCHEMA = named("age", "city", "net income", city=("Köln", "São Paulo", "L'Aquila"))
CLEAN = "age,city,net income\n39,Köln,1234.5\n50,São Paulo,-0.25\n,L'Aquila,7000\n"
BODY = CLEAN.split("\n", 1)[1]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
VALUES = np.float32([[39, 0, 1234.5], [50, 1, -0.25], [NAN, 2, 7000]])

SAME = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{e: CLEAN.encode(e) for e in ("cp1252", "mac_roman", "cp850")},
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "curly apostrophe": CLEAN.replace("'", "\u2019"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "crcrlf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "dos end": CLEAN + "\x1a",
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n\n"),
    "padding": CLEAN + ",,\n,,\n",
    "tabs": CLEAN.replace(",", "\t"),
    "excel unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"').replace("-0.25", '"-0,25"'),
    "thousands points": EUROPEAN.replace("1234", "1.234").replace("7000", "7.000"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234").replace("7000", "7\xa0000"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("7000", '"7,000"'),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "typographic digits": CLEAN.replace("-", "\u2212").replace("39", "\uff13\uff19"),
    "exponents": CLEAN.replace("7000", "7E+03"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": CLEAN.replace(",Köln,", ', "Köln",'),
    "closing delimiter": CLEAN.replace("\n", ",\n"),
    "closing delimiter in rows only": "age,city,net income\n" + BODY.replace("\n", ",\n"),
    "header spelling": " AGE ,City,Net_Income\n" + BODY,
    "title": "Customers, by age\n\nExported today\n" + CLEAN,
    "padded title": "Customers,,\n,,\n" + CLEAN,
    "title with a name": "age,,\n" + CLEAN,
    "no header": BODY,
    "no header, decimal commas": EUROPEAN.split("\n", 1)[1],
    "title and no header": "Customers\n" + BODY,
    "rule": CLEAN.replace("income\n", "income\n---,---,---\n"),
    "repeated header": CLEAN.replace("\n50", "\nage,city,net income\n50"),
    "total": CLEAN + "89,Total,8234.25\n",
    "fenced": f"```csv\n{CLEAN}```\n",
    "other order": "net income,id,city,age\n1234.5,a,Köln,39\n-0.25,b,São Paulo,50\n7000,c,L'Aquila,\n",
    **{
        f"missing as {na}": CLEAN.replace("\n,", f"\n{na},") for na in ("NA", "n/a", "NULL", "#N/A", "?", "-")
    },
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, form):
    assert_array_equal(read(tmp_path, SAME[form], SCHEMA)[0], VALUES)


def test_a_clean_file_needs_no_note(tmp_path):
    assert read(tmp_path, CLEAN, SCHEMA)[1] == ""


@pytest.mark.parametrize(
    ("form", "said"),
    [
        ("cp850", "read as cp850"),
        ("padding", "line 5: passing over 2 rows of empty cells"),
        ("title", "above line 4"),
        ("no header", "no column names"),
        ("rule", "line 2: passing over a line of dashes"),
        ("repeated header", "line 3: passing over 1 repeat"),
        ("total", "line 5: passing over a row of totals"),
        ("thousands points", "line 4, column 'net income': reading the point as a mark of thousands"),
        ("other order", "1 column that the model does not take: 'id'"),
        ("missing as -", "line 4, column 'age': reading a dash as a missing value"),
    ],
)
def test_what_was_decided_is_noted(tmp_path, form, said):
    assert said in read(tmp_path, SAME[form], SCHEMA)[1]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "is empty"),
        ("\ufeff \n\n", "is empty"),
        (CLEAN.replace("50", "fifty"), "line 3, column 'age': text where a number"),
        (CLEAN.replace("50", "5_0"), "line 3, column 'age': not a plain number"),
        (CLEAN.replace("50", "1-2"), "line 3, column 'age': not a plain number"),
        (CLEAN.replace("50", "50%"), "line 3, column 'age': a percentage"),
        (CLEAN.replace("50", "#DIV/0!"), "line 3, column 'age': a spreadsheet's error"),
        (CLEAN.replace("Köln", '"Kö\nln"').replace("50", "x"), "line 4, column 'age'"),
        (CLEAN.replace(",-0.25", ""), "line 3, column 3: 2 cells where line 1 has 3"),
        (CLEAN.replace("-0.25", "-0,25"), "line 3, column 4: 4 cells where line 1 has 3"),
        (CLEAN.replace("São", '"São'), "line 3: a quote"),
        (EUROPEAN.replace("-0,25", "-0.25"), "line 2, column 'net income' has a decimal comma.*line 3"),
        ("age;city;net income\n1;Köln;1.234\n", "line 2, column 'net income': the point .* --decimal"),
        ("age\tcity\tnet income\n1\tKöln\t1,234\n", "line 2, column 'net income': the comma .* --decimal"),
        ("age,city\n1,Köln\n", "lacks 1 column that the model needs: 'net income'"),
        ("a,b,c\n1,Köln,2\n", "lacks 3 columns"),
        ("age,city,net income,age\n1,Köln,2,3\n", "columns 1 and 4 .* 'age'"),
        ("39,Köln\n", "has 2 columns and the model takes 3"),
        (BODY.replace("39", "3g"), "line 1, column 1: .* header or a faulty row"),
        ((CLEAN * 2).encode() + b"1,K\xf6ln,2\n", "line 9: a character in another encoding"),
        (CLEAN.encode("utf-16")[:-1], "line 4: this is not utf-16"),
        pytest.param(SAME["gzip"][:-9], "cut short", id="gzip cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "binary data"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "xls workbook"),
    ],
)
def test_a_faulty_or_ambiguous_file_is_refused_with_its_place(tmp_path, content, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, content, SCHEMA)


def test_a_message_does_not_show_the_cell(tmp_path):
    with pytest.raises(InputError) as refusal:
        read(tmp_path, CLEAN.replace("50", "diabetic"), SCHEMA)
    assert "diabetic" not in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("1.234;2\n", {"decimal": ","}, [[1234, 2]]),
        ("1.234;2\n", {"decimal": "."}, [[1.234, 2]]),
        ("0,1\n2,3\n", {"header": 0}, [[0, 1], [2, 3]]),
        ("# made today\n0,1\n", {"header": 0}, [[0, 1]]),
        ("0,1\n2,3\n", {"header": 1}, [[2, 3]]),
        ("a,b\nunknown,-9.0\n1,-9.5\n", {"missing": ("unknown", "-9")}, [[NAN, NAN], [1, -9.5]]),
        ("1:2\n", {"delimiter": ":"}, [[1, 2]]),
        ("a,b,c\n1,2,3\n", {"ignore": ("B",)}, [[1, 3]]),
        ("1,2,3\n", {"ignore": ("1",)}, [[2, 3]]),
        ("1,2\n,\n3,4\n", {"empty_rows": "skip"}, [[1, 2], [3, 4]]),
        ("1,2\n,\n,\n", {"empty_rows": "keep"}, [[1, 2], [NAN, NAN], [NAN, NAN]]),
        ("1,2\n".encode("cp037"), {"encoding": "cp037"}, [[1, 2]]),
    ],
)
def test_an_option_settles_what_the_file_leaves_open(tmp_path, content, options, values):
    assert_array_equal(read(tmp_path, content, unnamed(2), **options)[0], np.float32(values))


@pytest.mark.parametrize(
    "options",
    [{"encoding": "klingon"}, {"encoding": "hex"}, {"delimiter": ";;"}, {"decimal": ";"}, {"header": -1}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=f"--{next(iter(options))}"):
        ReadOptions(**options)


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("1,2\n", [[1, 2]]),
        ("nan,NA\n3,4\n", [[NAN, NAN], [3, 4]]),
        ("1,\n3,\n", [[1, NAN], [3, NAN]]),
        ("a,b\n1,2\n,\n3,4\n,\n", [[1, 2], [NAN, NAN], [3, 4], [NAN, NAN]]),
        ("a,b\n,\n", [[NAN, NAN]]),
        ("a,b,label\n1,2,0\n,,\n3,4,1\n", [[1, 2], [3, 4]]),
        ("0,1\n0.5,2\n", [[0.5, 2]]),
        (",0,1\n0,0.5,2\n", [[0.5, 2]]),
        ("Patient ID,a,b,Target\n7,1,2,0\n", [[1, 2]]),
        ("x,y,label\n1,2,0\n", [[1, 2]]),
        ("a,b,y\n1,2,0\n", [[1, 2]]),
        ("a,b,diagnosis\n1,2,benign\n", [[1, 2]]),
        ("Results\na,b\n1,2\n", [[1, 2]]),
        (" 1.0e+00  2.5e+00\n-3.0e+00  inf\n", [[1, 2.5], [-3, np.inf]]),
        ("TRUE,false\n", [[1, 0]]),
        ("a,b\n", np.empty((0, 2))),
    ],
)
def test_a_model_without_names_takes_columns_by_position(tmp_path, content, values):
    assert_array_equal(read(tmp_path, content, unnamed(2))[0], np.float32(values))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("a,b,c\n1,2,3\n", "has 3 columns and the model takes 2.*--ignore"),
        ("x,y,outcome\n1,2,0\n", "has 3 columns"),
        ("store_id,sales,outcome\n1,2,0\n1,3,1\n", "has 3 columns"),
        ("0,1\n2,3\n", "line 1: 0, 1, ... could be the header or a row"),
        ("x,2020\n1,2\n", "line 1, column 1: .* --header"),
        ("oops,2\n", "line 1, column 1"),
        ("oops,\n1,2\n", "line 1: this could be a title"),
    ],
)
def test_position_is_never_guessed(tmp_path, content, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, content, unnamed(2))


def test_a_label_that_stands_in_for_a_lost_column_is_noted(tmp_path):
    assert "even column 'label' is taken as a feature" in read(tmp_path, "a,label\n1,0\n", unnamed(2))[1]


@pytest.mark.parametrize(
    "content",
    ["Heights\n\nx\n1.5\nNA\n", "x\n1.5\nNA\n", "x\n1,5\nNA\n", '1.5\n""\n', "My data, 2024\nx\n1.5\n?\n"],
)
def test_one_column(tmp_path, content):
    assert_array_equal(read(tmp_path, content, named("x"))[0], np.float32([[1.5], [NAN]]))


def test_names_that_differ_only_in_case_keep_their_own_columns(tmp_path):
    assert_array_equal(read(tmp_path, "A,a\n1,2\n", named("a", "A"))[0], [[2, 1]])
    with pytest.raises(InputError, match="needs: 'a'"):
        read(tmp_path, "A,b\n1,2\n", named("a", "A"))


def test_names_may_be_numbers(tmp_path):
    with pytest.raises(InputError, match="could be the header or a row; give --header 1"):
        read(tmp_path, "2021,2020\n1,2\n", named("2020", "2021"))
    assert_array_equal(read(tmp_path, "2021,2020\n1,2\n", named("2020", "2021"), header=1)[0], [[2, 1]])
    assert_array_equal(read(tmp_path, "0.5,2\n", named("1", "2"))[0], [[0.5, 2]])
    assert_array_equal(read(tmp_path, "1,1\n1,0\n", named("0", "1"))[0], [[1, 1], [1, 0]])


def test_a_blank_line_in_one_column_is_noted(tmp_path):
    assert "line 3: passing over blank lines" in read(tmp_path, "x\n1\n\n2\n", named("x"))[1]


@pytest.mark.parametrize(
    ("encoding", "cities"),
    [("cp1250", ("Łódź", "Plzeň")), ("cp1251", ("Омск", "Тверь")), ("cp932", ("東京", "大阪"))],
)
def test_the_models_words_choose_the_code_page(tmp_path, encoding, cities):
    content = f"city,n\n{cities[1]},1\n{cities[0]},2\n".encode(encoding)
    assert_array_equal(read(tmp_path, content, named("city", "n", city=cities))[0], [[1, 1], [0, 2]])


def test_a_guessed_code_page_does_not_make_a_category_unseen(tmp_path):
    content, schema = "city,n\n Чита,1\n".encode("iso8859_5"), named("city", "n", city=("Чита",))
    with pytest.raises(InputError, match=r"line 2, column 'city'.*--encoding"):
        read(tmp_path, content, schema)
    assert_array_equal(read(tmp_path, content, schema, encoding="iso8859_5")[0], [[0, 1]])


@pytest.mark.parametrize(
    ("categories", "cells", "codes"),
    [
        (("NA", "None", "EU"), ["NA", "None", "", "n/a", "eu"], [0, 1, NAN, NAN, 3]),
        (("01", "1", "1.0"), ["1", "01", "1.0", "001"], [1, 0, 2, 3]),
        ((10, 30, 20), ["20", "30.0", " 10", "0", "NA", "x"], [2, 1, 0, 3, NAN, 3]),
        ((2**53 + 1, 2**53), [str(2**53 + 1), str(2**53)], [0, 1]),
        ((False, True), ["TRUE", "false", "1"], [1, 0, 1]),
        ((" a", "a", " b"), ["a", " a", "b"], [1, 0, 2]),
    ],
)
def test_the_vocabulary_says_what_a_cell_means(tmp_path, categories, cells, codes):
    content = "n,kind\n" + "".join(f"1,{cell}\n" for cell in cells)
    assert_array_equal(read(tmp_path, content, named("n", "kind", kind=categories))[0][:, 1], codes)


def test_an_unseen_category_is_noted_once(tmp_path):
    _, notes = read(tmp_path, CLEAN.replace("Köln", "Bonn").replace("L'Aquila", "Rome"), SCHEMA)
    assert notes.count("has not seen") == 1
    assert "line 2, column 'city'" in notes
    assert "2 rows" in notes


@pytest.mark.parametrize("spelling", [str, lambda text: f" {text}".replace(".", ",")])
def test_text_is_rounded_to_float64_before_float32(tmp_path, spelling):
    # Just above the midpoint of two float32 values: rounded once it goes up, and rounded twice to even.
    above = "1.0000000596046447753906250000000001"
    values, _ = read(tmp_path, f"{spelling(above)};{spelling('1e39')}\n", unnamed(2))
    assert values.tolist() == [[1.0, np.inf]]


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CLEAN.encode("utf-16")))))
    assert_array_equal(row_values(SCHEMA, read_table("-")), VALUES)


def test_a_path_that_is_no_file(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match=f"cannot read {path}"):
            read_table(path)


@given(
    st.lists(st.lists(st.floats(), min_size=3, max_size=3), min_size=1, max_size=4),
    st.sampled_from([(",", "."), ("\t", "."), (";", "."), (";", ","), ("\t", ",")]),
    st.booleans(),
)
def test_any_floats_come_back_exactly_or_are_called_ambiguous(rows, marks, header):
    delimiter, mark = marks
    lines = [["a", "b", "c"]] * header + [[repr(value).replace(".", mark) for value in row] for row in rows]
    rows_file = table("\n".join(map(delimiter.join, lines)))
    try:
        values = row_values(unnamed(3), rows_file, lambda _: None)
    except InputError as error:
        assert "decimals or thousands" in str(error)
        assert delimiter != ","
    else:
        with np.errstate(over="ignore"):
            assert_array_equal(values, np.float32(rows))


PIECES = [*(bytes([byte]) for byte in b',;\t\n\r" 01.-\0\xf6\xff'), b"age", b"city", b"net income", b"Total"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=25), st.sampled_from([SCHEMA, unnamed(1), unnamed(2)]))
def test_any_bytes_are_read_or_refused_in_one_line(pieces, schema):
    try:
        values = row_values(schema, table(b"".join(pieces)), lambda _: None)
    except InputError as error:
        assert terminal_safe(str(error)) == str(error)
    else:
        assert values.shape[1] == len(schema.features)


@pytest.mark.parametrize(
    "title",
    ["Monthly report,North", "Monthly report,2024", "Exported,2024-01-02", "Monthly report,North\nBy,Ann"],
)
@pytest.mark.parametrize("rows", [1, 3])
def test_a_title_as_wide_as_the_table(tmp_path, title, rows):
    content = f"{title}\nage,pay\n" + "30,100\n" * rows
    values, notes = read(tmp_path, content, named("pay", "age"))
    assert_array_equal(values, [[100, 30]] * rows)
    assert "as a title" in notes
    # With no names to bear it out, the header could be a faulty row.
    with pytest.raises(InputError, match="could be the header below a title"):
        read(tmp_path, content, unnamed(2))


def test_a_word_in_a_column_of_codes_makes_no_header(tmp_path):
    schema = named("doors", "city", doors=("2", "5more", "many"), city=("Oslo", "Rome"))
    assert_array_equal(read(tmp_path, "doors,city\n5more,Oslo\n2,Rome\n", schema)[0], [[1, 0], [0, 1]])
    assert_array_equal(read(tmp_path, "doors,city\nmany,Oslo\n2,Oslo\n", schema)[0], [[2, 0], [0, 0]])
    assert_array_equal(read(tmp_path, "Cars,May\ndoors,city\n2,Rome\n", schema)[0], [[0, 1]])


@pytest.mark.parametrize(
    ("header", "words", "is_row"),
    [
        ("name,age\n", "Ann Ann", False),
        ("Customer,age\n", "Ann Bob", False),
        ("holder,age\n", "Ann Bob Cy Di Ed", False),
        ("", "Ann Bob Cy Di Ed", False),
        ("city,age\n", "Oslo Rome", True),
        ("city name,age\n", "Oslo Rome Oslo Rome Oslo", True),
    ],
)
def test_an_empty_row_is_no_row_where_each_row_has_a_name(tmp_path, header, words, is_row):
    first, *rest = (f"{word},1\n" for word in words.split())
    values, notes = read(tmp_path, "".join([header, first, ",\n", *rest]), named("age"))
    assert_array_equal(values[:, 0], [1, *[NAN] * is_row, *[1] * len(rest)])
    assert "--empty-rows" in notes


def test_json_lines(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN))
    whole = frame.to_json(orient="records", lines=True)
    arrays = "\n".join(map(json.dumps, frame.to_numpy().tolist()))
    for content in (whole, gzip.compress(whole.encode("utf-16")), arrays, f"```json\n// May\n{whole}```"):
        assert_array_equal(read(tmp_path, content, SCHEMA)[0], VALUES)
    sparse = '{"kind": "", "more": {"a": [1]}}\r\n\r\n{"x": 1, "kind": "NA"}\r\n{"x": true, "kind": null}'
    values, notes = read(tmp_path, sparse, named("x", "kind", kind=("NA", "")))
    assert_array_equal(values, [[NAN, 1], [1, 0], [1, NAN]])
    assert "line 1: reading a missing value for each key that is left out of 3 rows" in notes


@pytest.mark.parametrize(
    ("last", "said"),
    [
        ('{"x": 1', "line 2: not JSON"),
        ('{"x": 1}{"x": 2}', "line 2: not JSON"),
        pytest.param("[" * 100_000, "line 2: not JSON", id="deep"),
        ('{"x": 1, "x": 2}', "line 2: a key is given twice"),
        ('{"X": 1}', "line 2: 'X' where earlier lines have 'x'"),
        ("[1]", "line 2: not an object"),
        ("null", "line 2: not an object"),
        ('{"x": [1]}', "line 2, column 'x': a list where a number"),
    ],
)
def test_a_faulty_line_of_json_is_named(tmp_path, last, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, '{"x": 1}\n' + last, named("x"))
