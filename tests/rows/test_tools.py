"""Tables as other tools write them."""

import gzip
import io
import pickle
import sqlite3
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xgboost
import zstandard
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from silentwood.errors import InputError
from silentwood.forest.order_keys import ABSENT, order_keys
from silentwood.importers.loading import load
from silentwood.rows.numbers import Numbers
from silentwood.rows.values import row_keys
from support.rows import named, read, table, unnamed

SCHEMA = named("age", "city", "net income", city=("New York", 'The "Cape"', "L'Aquila"))
VALUES = np.float32([[39, 0, 1234.5], [np.nan, 1, -0.25], [50, 2, 7000]])
FRAME = pd.DataFrame(
    {"age": [39, None, 50], "city": SCHEMA.features[1].categories, "net income": [1234.5, -0.25, 7000]}
)
CSV = FRAME.to_csv(index=False)


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


R_TABLE = r"""
"age" "city" "net.income"
"7" 39 "New York" 1234.5
"2" NA "The \"Cape\"" -0.25
"Bo" 50 "L'Aquila" 7000
"""
PSQL = """
 age |    city    | net_income
-----+------------+------------
  39 | New York   |     1234.5
     | The "Cape" |      -0.25
  50 | L'Aquila   |       7000
(3 rows)
"""
MYSQL = """
+------+------------+------------+
| age  | city       | net_income |
+------+------------+------------+
|   39 | New York   |     1234.5 |
| NULL | The "Cape" |      -0.25 |
|   50 | L'Aquila   |       7000 |
+------+------------+------------+
3 rows in set (0.00 sec)
"""
COLUMNS = """
age  city        net income
---  ----------  ----------
39   New York    1234.5
     The "Cape"  -0.25
50   L'Aquila    7000

(3 rows affected)
"""
ARFF = r"""
% Customers
@RELATION customers
@attribute age numeric
@attribute city {'New York','The \"Cape\"','L\'Aquila'}
@ATTRIBUTE 'net income' REAL

@data
39,'New York',1234.5
% an unknown age
?, 'The \"Cape\"', -0.25
50,"L'Aquila",7000
"""
FORMS = {
    "R write.table": R_TABLE,
    "R with tabs": R_TABLE.replace('" ', '"\t').replace(' "', '\t"'),
    "R with no quotes": "age\tcity\tnet.income\n"
    + FRAME.set_axis([1, 2, 3]).to_csv(sep="\t", header=False, na_rep="NA"),
    "R write.csv2": FRAME.to_csv(sep=";", decimal=",", na_rep="NA", quoting=2),
    "pandas with its index": FRAME.set_axis([7, 2, 5]).to_csv(),
    "zip": zipped(rows=CSV),
    "zstd in two frames": zstandard.compress(CSV[:30].encode()) + zstandard.compress(CSV[30:].encode()),
    "Parquet in gzip": gzip.compress(FRAME.to_parquet()),
    "joined, each with a mark": "\ufeff" + CSV.replace("\n50", "\n\ufeffage,city,net income\n50"),
    "a preamble of pairs": "Exported:,2024-01-05,\nRows:,3,\n" + CSV,
    "Stata": CSV.replace("\n,", "\n.a,").replace("-0.25", "-.25"),
    "psql": PSQL,
    "mysql": MYSQL,
    "sqlite box": MYSQL.replace("|", "\u2502").replace("-+", "\u2500\u253c").replace("+", "\u251c")
    .replace("--", "\u2500\u2500").replace("\u2500-", "\u2500\u2500"),
    "sqlite columns": COLUMNS,
    "Markdown": "|age|city|net income|\n|--:|:--|--:|\n|" + "|\n|".join(PSQL.split("\n")[3:6]) + "|\n",
    "COPY": FRAME.to_csv(sep="\t", header=False, index=False, na_rep="\\N", quoting=3) + "\\.\n",
    "Weka ARFF": ARFF,
    "Weka CSV": "age,city,'net income'\n39,'New York',1234.5\n?,'The \"Cape\"',-0.25\n50,'L\\'Aquila',7000\n",
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_alike_whichever_tool_wrote_it(tmp_path, form):
    assert_array_equal(read(tmp_path, FORMS[form], SCHEMA)[0], VALUES)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ", "])
@pytest.mark.parametrize("title", ["", "made today\n", "Made on 5 January, by us, for you\n\n"])
def test_savetxt(tmp_path, delimiter, title):
    rows = np.array([[0.1, np.nan], [-3e9, np.inf]])
    np.savetxt(text := io.StringIO(), rows, delimiter=delimiter, header=f"{title}b{delimiter}a", footer="end")
    assert_array_equal(read(tmp_path, text.getvalue(), named("a", "b"))[0], np.float32(rows[:, ::-1]))
    assert_array_equal(read(tmp_path, text.getvalue(), unnamed(2))[0], np.float32(rows))


def test_a_printed_frame(tmp_path):
    frame = pd.DataFrame({"b": [1.5, None], "a": [3, 4]})
    assert_array_equal(read(tmp_path, frame.to_string(), named("a", "b"))[0], [[3, 1.5], [4, np.nan]])


def test_a_hash_may_open_a_row(tmp_path):
    values, _ = read(tmp_path, "#,n\n# 1,5\n#ff0,6\nx,7\n", named("n"))
    assert values.tolist() == [[5], [6], [7]]


def test_an_index_above_nothing_but_categories(tmp_path):
    schema = named("a", "b", a=("x", "y"), b=("u", "v"))
    assert read(tmp_path, ",a,b\n7,x,v\n2,y,v\n", schema)[0].tolist() == [[0, 1], [1, 1]]
    assert read(tmp_path, "x,v\ny,v\n", schema)[0].tolist() == [[0, 1], [1, 1]]


def database():
    with sqlite3.connect(":memory:") as connection:
        FRAME.to_sql("customers", connection)
    return connection


@pytest.mark.parametrize(
    ("write", "said"),
    [
        (lambda: FRAME.to_json(), "is JSON"),
        (lambda: FRAME.to_json(orient="records"), "is JSON"),
        (lambda: FRAME.to_html(), "is XML or HTML"),
        (lambda: "\n".join(database().iterdump()), "an SQL script"),
        (lambda: database().serialize(), "a database"),
        (lambda: pickle.dumps(FRAME), "a pickle"),
        (lambda: gzip.compress(b"X\n\0\0\0\3\0\4"), "R objects"),
        (lambda: zipped(a=CSV, b=CSV), "zip archive of 2 files"),
        (lambda: zstandard.compress(CSV.encode())[:-5], "cut short"),
        (lambda: CSV.replace("income\n", "income\nyears,name,dollars\n"), "line 2.*second header"),
        (lambda: CSV.replace("39.0", "t"), "line 2.*PostgreSQL"),
        (lambda: CSV.replace("50.0", "..."), "line 4.*shortened"),
        (lambda: "age\tcity\tnet income\nBo\t1\tx\t2\nAl\t1\tx\t2\n", "line 2.*as R writes it"),
        (lambda: COLUMNS.replace("New York   ", "New York City"), "line 4: a cell runs past"),
        (lambda: ARFF + "{0 1}", "sparse ARFF"),
        (lambda: CSV.replace("New York", "x" * 200_000), "line 2: a cell of over 131,072"),
    ],
)
def test_what_is_not_read_is_named(tmp_path, write, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, write(), SCHEMA)


@pytest.mark.parametrize("version", [114, 118])
def test_a_stata_file_is_named(tmp_path, version):
    FRAME[["age"]].to_stata(content := io.BytesIO(), version=version)
    with pytest.raises(InputError, match="a Stata file"):
        read(tmp_path, content.getvalue(), SCHEMA)


@pytest.mark.parametrize("zero_based", [True, False])
def test_libsvm_gives_the_native_answer(zero_based):
    random = np.random.default_rng(0)
    matrix = sparse.csr_matrix(random.normal(size=(60, 4)) * (random.random((60, 4)) < 0.5))
    targets = matrix.getnnz(axis=1) + matrix[:, 1].toarray().ravel()
    model = xgboost.XGBRegressor(n_estimators=3, n_jobs=1).fit(matrix, targets)
    dump_svmlight_file(
        matrix, targets, text := io.BytesIO(), zero_based=zero_based, comment="rows", query_id=range(60)
    )
    forest = load(model)
    scores = forest.scores(row_keys(forest.schema, table(text.getvalue())))
    assert_allclose(scores[:, 0], model.predict(matrix), atol=1e-5)


def test_where_libsvm_counts_from_is_never_guessed():
    with pytest.raises(InputError, match="--first-index"):
        row_keys(unnamed(2), table("+1 1:5\n"))
    five = order_keys(5)
    assert row_keys(unnamed(2), table("+1 1:5\n", first_index=0)).tolist() == [[ABSENT, five]]
    assert row_keys(unnamed(2), table("+1 1:5\n", first_index=1)).tolist() == [[five, ABSENT]]
    with pytest.raises(InputError, match="line 2: an index outside the model's 0 to 1"):
        row_keys(unnamed(2), table("1 0:5\n1 2:5\n"))


@pytest.mark.parametrize("names", [[" Flow Duration", "Flow Duration "], ["city_New York", "city_new york"]])
def test_lightgbm_takes_its_own_training_frame(names):
    import lightgbm

    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), columns=names)
    model = lightgbm.LGBMRegressor(n_estimators=3, n_jobs=1, verbose=-1).fit(frame, frame @ [1, -2])
    forest = load(model)
    for rows in (frame, frame[names[::-1]], table(frame[names[::-1]].to_csv(index=False))):
        assert_allclose(forest.scores(row_keys(forest.schema, rows))[:, 0], model.predict(frame), atol=1e-5)


def test_pandas_own_empty_cells_between_spaces_and_in_one_column(tmp_path):
    assert_array_equal(read(tmp_path, FRAME.to_csv(sep=" ", index=False), SCHEMA)[0], VALUES)
    halves = (FRAME[["age"]] / 2).to_csv(sep=";", decimal=",", index=False)
    assert_array_equal(read(tmp_path, halves, named("age"))[0], VALUES[:, :1] / 2)


def test_a_title_that_passes_for_the_header_of_one_column_is_pointed_out(tmp_path):
    schema = replace(named("city", city=("Oslo", "Bern")), named=False)
    assert "--header" in read(tmp_path, "Survey\ncity\nOslo\nBern\n", schema)[1]


def test_a_table_of_whole_numbers_is_searched_for_a_decimal_mark_once(tmp_path, monkeypatch):
    searches, marked = [], Numbers._marked
    monkeypatch.setattr(Numbers, "_marked", lambda *given: searches.append(1) or marked(*given))
    assert_array_equal(read(tmp_path, "7,8,9\n4,5,6\n", unnamed(3))[0], [[7, 8, 9], [4, 5, 6]])
    assert len(searches) == 1


@pytest.mark.parametrize(("names", "index"), [(["2019", "2020", "2021"], False), (["7", "3", "40"], True)])
def test_names_that_are_numbers_where_the_file_itself_shows_them(names, index, tmp_path):
    frame = pd.DataFrame(np.arange(12).reshape(4, 3) * 2, columns=names)
    values, notes = read(tmp_path, frame.to_csv(index=index), named(*names[::-1]))
    assert_array_equal(values, frame[names[::-1]])
    assert "--header 0" in notes
