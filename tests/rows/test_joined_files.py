"""Files that were joined end to end, and folders of parts: every row is read, or the seam is named."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard
from numpy.testing import assert_array_equal

from silentwood.errors import InputError
from silentwood.rows.checked import check_rows
from silentwood.rows.files import source
from silentwood.rows.files.table import read_table
from silentwood.rows.labelled import read_labelled
from silentwood.rows.options import ReadOptions, unsaid
from silentwood.rows.values import row_values
from support.rows import named, read, saved, table, unnamed

WORDS = named(
    "city", "pay band", "sex", city=("Oslo", "Köln"), sex=("f", "m"), **{"pay band": ("low", "high")}
)
HEADER, FIRST, SECOND = "city,pay band,sex\n", "Oslo,low,f\nKöln,high,f\n", "Köln,low,m\n"
CODES = [[0, 0, 0], [1, 1, 0], [1, 0, 1]]
NUMBERS = named("age", "pay")
FRAME = pd.DataFrame({"age": np.arange(24), "pay": np.arange(24) / 4})
COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress, zstandard.compress]


@pytest.mark.parametrize(
    ("above", "seam"),
    [
        ("", HEADER),
        ("", "City, Pay_Band ,SEX\n"),
        ("", '\ufeff"city","payBand","sex"\r\n'),
        ("", "\x1a" + HEADER.replace("\n", ",\n")),
        ("Staff,,\n,,\n", "Staff,,\n,,\n" + HEADER),
        ("Staff\n", "Staff\n" + HEADER),
    ],
)
def test_the_same_header_again_is_no_row(tmp_path, above, seam):
    values, notes = read(tmp_path, above + HEADER + FIRST + seam + SECOND, WORDS)
    assert_array_equal(values, CODES)
    assert "1 repeat of the header" in notes


def test_each_files_dashes_are_no_row(tmp_path):
    heading = HEADER + "---,---,---\n"
    assert_array_equal(read(tmp_path, heading + FIRST + heading + SECOND, WORDS)[0], CODES)


@pytest.mark.parametrize("rows", [1, 150])
@pytest.mark.parametrize(
    ("seam", "said"),
    [
        ("sex,city,pay band\n", "in another order"),
        ("city,sex,pay band\n", "in another order"),
        ("\ufeffCITY,Sex,Pay-Band\n", "in another order"),
        ("town,sex,pay band\n", "other columns"),
        ("id,city,pay band,sex\n", "other columns"),
        ("Total,,\n" + HEADER, "a total"),
    ],
)
def test_another_header_is_refused_with_its_line(tmp_path, rows, seam, said):
    with pytest.raises(InputError, match=f"line {2 * rows + 2}: .*{said}"):
        read(tmp_path, HEADER + FIRST * rows + seam + SECOND, WORDS)


@pytest.mark.parametrize(
    ("content", "schema", "said"),
    [
        ("id,age,pay\na,1,2\nid,pay,age\nb,4,3\n", NUMBERS, "line 3: a second header"),
        ("May,,\nid,age,pay\na,1,2\nJune,,\nid,age,pay\nb,3,4\n", NUMBERS, "line 4: .*a title"),
        ("0,1\n0.5,2.5\n1.5,3.5\n" * 2, unnamed(2), "line 4: .*the header of line 1 again"),
        ("2020,2021,2022\n1,2,3\n4,5,6\n7,8,9\n2022,2021,2020\n", unnamed(3), "line 5: .*another order"),
        ("city\nOslo\nCity\nOslo\n", named("city", city=("Oslo",)), "line 3: .*header of line 1 again"),
        ("city\nOslo\n" * 2, named("city", city=("Oslo",)), "line 1: .*give --header 1"),
        (HEADER + FIRST + "city,pay band,gender\n" + SECOND, WORDS, "line 1: .*give --header 1"),
        ("age\n1\ufeff2\n", named("age"), "line 2, column 'age': not a plain number"),
        ((HEADER + FIRST * 3).encode("cp1252") + SECOND.encode(), WORDS, "line 8 is UTF-8 and line 3 is not"),
    ],
)
def test_other_seams_are_named(tmp_path, content, schema, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, content, schema)


def test_values_that_are_also_names_stay_rows(tmp_path):
    schema = named("Smoker", "Drinker", Smoker=("no", "smoker"), Drinker=("no", "drinker"))
    content = "Smoker,Drinker\nsmoker,no\nsmoker,drinker\nno,drinker\n"
    assert_array_equal(read(tmp_path, content, schema)[0], [[1, 0], [1, 1], [0, 1]])
    assert_array_equal(
        read(tmp_path, "0,1\n1,0\n0,1\n1,1\n", unnamed(2), header=1)[0], [[1, 0], [0, 1], [1, 1]]
    )


def test_total_may_be_a_category(tmp_path):
    content = "kind,n\nTotal,1\nPart,2\nTotal,4\nkind,n\nPart,5\n"
    assert read(tmp_path, content, named("n"))[0].tolist() == [[1], [2], [4], [5]]


def test_arff(tmp_path):
    def arff(*names):
        return "@relation r\n" + "".join(f"@attribute {name} numeric\n" for name in names) + "@data\n1,2\n"

    assert_array_equal(read(tmp_path, arff("age", "pay") * 2, NUMBERS)[0], [[1, 2]] * 2)
    with pytest.raises(InputError, match="line 9: a second relation"):
        read(tmp_path, arff("age", "pay") + arff("pay", "age"), NUMBERS)


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_every_compressed_member_is_read_and_nothing_may_follow(tmp_path, compress):
    first, second = (compress((HEADER + rows).encode()) for rows in (FIRST, SECOND))
    assert_array_equal(read(tmp_path, compress(b"") + first + bytes(4) + second, WORDS)[0], CODES)
    for rest in (SECOND.encode(), *(other(b"1\n") for other in COMPRESSORS if other is not compress)):
        with pytest.raises(InputError, match="joined to it"):
            read(tmp_path, first + rest, WORDS)


def test_zips_and_workbooks(tmp_path):
    with zipfile.ZipFile(zipped := io.BytesIO(), "w") as archive:
        archive.writestr("rows.csv", FRAME.to_csv())
        archive.comment = b"rows"
    FRAME.to_excel(book := io.BytesIO())
    for content in (zipped.getvalue(), book.getvalue()):
        assert_array_equal(read(tmp_path, content + b"\n", NUMBERS)[0], FRAME)
        for rest in (content, b"1,2\n"):
            with pytest.raises(InputError, match="another file joined to it"):
                read(tmp_path, content + rest, NUMBERS)


@pytest.mark.parametrize("block", [1, 5, 1 << 20])
def test_parquet_files_that_were_joined_give_all_their_rows(tmp_path, monkeypatch, block):
    monkeypatch.setattr(source, "_BLOCK", block)
    frames = [FRAME[:2], FRAME[2:4], FRAME[:0], FRAME[4:].set_axis([7] * 20)[["pay", "age"]]]
    content = b"".join(frame.assign(n="PAR1PAR1").to_parquet(compression=None) for frame in frames)
    values, notes = read(tmp_path, content, NUMBERS)
    assert_array_equal(values, FRAME)
    assert "4 Parquet files" in notes


def test_parquet_with_something_else(tmp_path):
    content = FRAME.to_parquet()
    with pytest.raises(InputError, match=r"piece 2 of .* do not both have 'pay'"):
        read(tmp_path, content + FRAME[["age"]].to_parquet(), NUMBERS)
    for rest in (b"1,2\n", content[:-9]):
        with pytest.raises(InputError, match="something else joined"):
            read(tmp_path, content + rest, NUMBERS)
    labelled = read_labelled(saved(tmp_path, gzip.compress(content) * 2), "pay", note=unsaid)
    assert labelled.labels.tolist() == FRAME["pay"].tolist() * 2


@pytest.fixture
def parts(tmp_path):
    frame = FRAME.rename_axis("id")
    for part in range(12):
        frame[2 * part : 2 * part + 2].to_parquet(tmp_path / f"part.{part}.parquet")
    for marker in ("_SUCCESS", ".part.0.parquet.crc"):
        (tmp_path / marker).touch()
    return tmp_path


def test_a_folder_is_read_in_the_order_of_its_parts(parts):
    for schema in (NUMBERS, unnamed(2)):
        assert_array_equal(row_values(schema, read_table(parts), unsaid), FRAME)
    assert check_rows(NUMBERS, read_table(parts), unsaid, keep=["id"]).kept(0, 24) == [
        f"{i}," for i in range(24)
    ]
    frame, labels = read_labelled(parts, "pay", note=unsaid)
    assert_array_equal(frame.assign(pay=labels), FRAME)


@pytest.mark.parametrize(
    ("name", "said"),
    [("more.csv", "more.csv is not Parquet"), ("_delta_log", "Delta table"), ("_temporary", "unfinished")],
)
def test_a_folder_with_something_else_is_refused(parts, name, said):
    (parts / name).write_text("age,pay\n1,2\n")
    with pytest.raises(InputError, match=said):
        row_values(NUMBERS, read_table(parts), unsaid)


def test_a_part_that_comes_while_a_folder_is_read_is_noticed(parts):
    with pytest.raises(InputError, match="changed while"):
        check_rows(NUMBERS, read_table(parts), unsaid, watch=lambda _: (parts / "part.12.parquet").touch())


def test_the_names_of_inner_folders_are_columns(tmp_path):
    frame = pd.DataFrame({"age": [2, 2, 10], "city": ["New York", None, "01"], "pay": [1.0, 2.0, 3.0]})
    pq.write_to_dataset(pa.table(frame), tmp_path, ["age", "city"])
    schema = named("city", "age", "pay", city=("1", "01", "New York"))
    assert_array_equal(
        row_values(schema, read_table(tmp_path), unsaid), [[2, 2, 1], [np.nan, 2, 2], [1, 10, 3]]
    )
    assert read_labelled(tmp_path, "pay", ReadOptions(ignore=("city",)), note=unsaid).frame[
        "age"
    ].tolist() == [2, 2, 10]
    with pytest.raises(InputError, match="in no position"):
        row_values(unnamed(3), read_table(tmp_path), unsaid)
    spare = ReadOptions(ignore=("age", "city"))
    assert_array_equal(row_values(unnamed(1), read_table(tmp_path, spare), unsaid), [[1], [2], [3]])


def test_json_lines_may_change_their_order_of_keys():
    rows = table('{"age": 1, "pay": 2}\n\ufeff{"pay": 4, "age": 3}\n')
    assert_array_equal(row_values(NUMBERS, rows), [[1, 2], [3, 4]])
    with pytest.raises(InputError, match="line 2: other keys than above, or another order"):
        row_values(unnamed(2), rows)
