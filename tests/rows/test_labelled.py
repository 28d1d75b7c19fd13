import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from silentwood.errors import InputError
from silentwood.rows.labelled import read_labelled
from silentwood.rows.options import ReadOptions
from silentwood.rows.values import row_values
from support.rows import named, saved, unnamed

CLEAN = "age,city,label\n39,Oslo,1\n,Rome,0\n41.5,NA,1\n"


def labelled(folder, content, label="label", schema=None, **options):
    path = saved(folder, content)
    return read_labelled(path, label, ReadOptions(**options), schema=schema, note=lambda _: None)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        "Survey\n" + CLEAN.replace(",", ";").replace(".", ",").replace("label", "Label") + ";;\n",
        ",age,city,label\n0,39, Oslo ,1.0\n1,?,Rome,0.0\n2,41.5,,1.0\n",
    ],
)
def test_cells_tell_numbers_from_text(tmp_path, content):
    frame, labels = labelled(tmp_path, content)
    assert list(frame.columns) == ["age", "city"]
    assert_array_equal(frame["age"].to_numpy(), np.float32([39, np.nan, 41.5]), strict=True)
    assert list(frame["city"].cat.categories) == ["Oslo", "Rome"]
    assert frame["city"].cat.codes.tolist() == [0, 1, -1]
    assert_array_equal(labels, np.int64([1, 0, 1]), strict=True)


@pytest.mark.parametrize(
    ("cells", "labels"),
    [(["yes", "None"], ["yes", "None"]), (["1,250", "2,500"], [1.25, 2.5]), (["True", "False"],) * 2],
)
def test_kinds_of_label(tmp_path, cells, labels):
    assert labelled(tmp_path, f"x;label\n0,5;{cells[0]}\n1;{cells[1]}\n").labels.tolist() == labels


def test_text_that_becomes_categories_is_noted(tmp_path):
    with pytest.warns(UserWarning, match="as categories the text in 'city';"):
        read_labelled(saved(tmp_path, CLEAN), "label")


def test_with_no_header_the_label_goes_by_number(tmp_path):
    frame, labels = labelled(tmp_path, "1,5,6\n0,7,8\n", label="1")
    assert frame.to_dict("list") == {"f0": [5, 7], "f1": [6, 8]}
    assert labels.tolist() == [1, 0]


def test_a_slip_does_not_turn_numbers_into_categories(tmp_path):
    content = "zip,label\n01234,0\n5678,1\n12a,0\n"
    with pytest.raises(InputError, match=r"line 4, column 'zip'.*--categorical 'zip'"):
        labelled(tmp_path, content)
    assert labelled(tmp_path, content, categorical=("zip",)).frame["zip"].tolist() == ["01234", "5678", "12a"]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (CLEAN.replace("Rome,0", "Rome,"), "line 3, column 'label': no label"),
        ("x,label\n1,yes\n2,NA\n", "line 3, column 'label': no label"),
        (CLEAN.replace("label", "y"), "--label 'label' is not a column .* 'age', 'city', 'y'"),
        (CLEAN.replace("city", "age"), "columns 1 and 2 .* both called 'age'"),
        ("x,label\n", "no rows"),
        ("label\n1\n", "no column besides the label"),
    ],
)
def test_refusals(tmp_path, content, said):
    with pytest.raises(InputError, match=said):
        labelled(tmp_path, content)


@pytest.mark.filterwarnings("ignore:.*has not seen")
def test_with_a_schema_the_frame_and_labels_are_the_models_own(tmp_path):
    schema = named("city", "age", city=("NA", "Rome"), classes=("0", "1"))
    frame, labels = labelled(tmp_path, CLEAN, schema=schema)
    assert list(frame.columns) == ["city", "age"]
    assert_array_equal(row_values(schema, frame), np.float32([[2, 39], [1, np.nan], [0, 41.5]]))
    assert labels.tolist() == ["1", "0", "1"]
    with pytest.raises(InputError, match="line 3, column 'label': the label must be one of the model's"):
        labelled(tmp_path, CLEAN.replace("Rome,0", "Rome,2"), schema=schema)


def test_the_label_is_never_a_feature_by_position(tmp_path):
    assert labelled(tmp_path, "a,out,b\n1,9,2\n", "out", unnamed(2)).frame.to_numpy().tolist() == [[1, 2]]
    with pytest.raises(InputError, match="has 2 columns and the model takes 3"):
        labelled(tmp_path, "a,out,b\n1,9,2\n", "out", unnamed(3))


def test_a_column_of_names_is_left_out_unless_it_is_asked_for(tmp_path):
    content = "name,town,x,label\n" + "".join(f"p{i},t{i % 9},{i},{i % 2}\n" for i in range(120))
    notes = []
    assert list(read_labelled(saved(tmp_path, content), "label", note=notes.append).frame) == ["town", "x"]
    assert "leaving out 'name', whose 120 values" in notes[0]
    assert list(labelled(tmp_path, content, categorical=("name",)).frame) == ["name", "town", "x"]


def test_spellings_that_differ_only_in_case_are_noted(tmp_path):
    notes = []
    read_labelled(saved(tmp_path, "town,label\nBath,yes\nbath,Yes\nRye,no\n"), "label", note=notes.append)
    assert re.search("categories that differ.*'Bath', 'bath'.*labels that differ.*'Yes', 'yes'", str(notes))


def test_in_parquet_only_a_null_is_missing(tmp_path):
    content = pd.DataFrame({"kind": ["", "NA", "none", None], "label": [0, 1, 0, 1]}).to_parquet()
    assert labelled(tmp_path, content).frame["kind"].cat.codes.tolist() == [0, 1, 2, -1]


@pytest.mark.parametrize(
    ("name", "cells", "is_feature", "said"),
    [
        ("customer_id", range(1000, 1030), False, "leaving out 'customer_id', which looks like an id"),
        ("PassengerId", range(900, 0, -30), False, "leaving out 'PassengerId'"),
        ("Unnamed: 0", range(30), False, "leaving out 'Unnamed: 0'"),
        ("store_id", [1, 2, 3] * 10, True, "training on 'store_id' as a number, though it could be an id"),
        ("account", range(1000, 1030), True, "training on 'account' as a number"),
        ("paid", [1, 2, 3] * 10, True, ""),
        ("index", np.arange(30) / 7, True, ""),
    ],
)
def test_numbers_that_look_like_ids_get_a_word(tmp_path, name, cells, is_feature, said):
    content, notes = pd.DataFrame({name: cells, "x": 0.5, "label": [0, 1] * 15}).to_csv(index=False), []
    assert (name in read_labelled(saved(tmp_path, content), "label", note=notes.append).frame) == is_feature
    assert said in notes[0] if said else not notes


@pytest.mark.parametrize(
    ("charset", "word"),
    [("cp1251", "Омск"), ("cp1251", "ж"), ("cp1253", "Αθήνα"), ("cp932", "東京"), ("cp1250", "Łódź")],
)
@pytest.mark.parametrize("form", ["a,label\n{},1\nb,0\n", "{},label\n1,1\n2,0\n", "a,label\n1,{}\n2,b\n"])
def test_garbled_text_does_not_reach_a_model(tmp_path, charset, word, form):
    content = form.format(word).encode(charset)
    with pytest.raises(InputError, match="give its --encoding"):
        labelled(tmp_path, content)
    frame, labels = labelled(tmp_path, content, encoding=charset)
    assert word in [*frame, *frame.iloc[:, 0], *labels]


def test_a_code_page_that_is_borne_out_or_does_not_matter_needs_no_option(tmp_path):
    western = ["Köln", "São João", "Pont-à-Mousson", "Hämeenkyrö", "Þórshöfn", "10 m³", "£5"]
    for word in western:
        assert labelled(tmp_path, f"a,label\n{word},1\nb,0\nc,0\n".encode("cp1252")).frame["a"][0] == word
    content = "a,город,итог\n1,Омск,1\n2,Тверь,0\n".encode("cp1251")
    assert labelled(tmp_path, content, "итог").frame["город"].tolist() == ["Омск", "Тверь"]
    assert list(labelled(tmp_path, content, "3", ignore=("2",)).frame) == ["a"]


def test_parquet_keeps_categories_that_are_numbers_or_bytes(tmp_path):
    given = pd.DataFrame(
        {"zone": pd.Categorical([30, 10]), "city": [b"Oslo", b"Rome"], "label": [b"y", b"n"]}
    )
    frame, labels = labelled(tmp_path, given.to_parquet())
    assert frame.to_dict("list") == {"zone": ["30", "10"], "city": ["Oslo", "Rome"]}
    assert labels.tolist() == ["y", "n"]
