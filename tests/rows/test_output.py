import csv
from dataclasses import replace

import numpy as np
import pytest

from silentwood.errors import InputError
from silentwood.rows.objects import object_columns
from silentwood.rows.output import OutputLines, kept_cells, kept_names
from silentwood.text import spreadsheet_safe, terminal_safe
from support.rows import named, read, unnamed

COLUMNS = object_columns({"prediction": ["=cmd()", None], "@id": [7, 8]})


@pytest.mark.parametrize(
    ("text", "safe"),
    [
        ("=1+1", "'=1+1"),
        ("+A1", "'+A1"),
        ("-2+3", "'-2+3"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("\uff1d1", "'\uff1d1"),
        ("x;=1", "x;'=1"),
        ("\t=1", "\\t=1"),
        ("a\r\n=1", "a\\r\\n=1"),
        *((text, text) for text in ("-1", "+2.5e3", "<=50K", "größe", "a-b", "")),
    ],
)
def test_text_stays_text_in_a_spreadsheet(text, safe):
    assert spreadsheet_safe(text) == safe


def test_text_cannot_drive_a_terminal():
    assert (
        terminal_safe("\x1b[2J\x9b\x07\u202e\ud800 東京\xa0é") == "\\x1b[2J\\x9b\\x07\\u202e\\ud800 東京\xa0é"
    )


def test_a_servers_names_are_harmless_in_messages(tmp_path):
    with pytest.raises(InputError) as refusal:
        read(tmp_path, "a\n1\n", named("a", *(f"\x1b]0;{i}\n" * 999 for i in range(50))))
    assert str(refusal.value).isprintable()
    assert len(str(refusal.value)) < 1000


@pytest.mark.parametrize(
    ("changes", "raw", "header", "line"),
    [
        ({}, False, "prediction", "0"),
        ({}, True, "score_0", "0"),
        ({"outputs": 2}, False, "prediction_0,prediction_1", "0,0"),
        ({"link": "sigmoid", "classes": (-1, 1)}, False, "prediction,proba_-1,proba_1", "-1,0.5,0.5"),
        (
            {"link": "sigmoid", "classes": ("=a", "\x1b")},
            False,
            "prediction,proba_=a,proba_\\x1b",
            "'=a,0.5,0.5",
        ),
        ({"link": "softmax", "outputs": 2, "classes": ("a", "b")}, True, "score_0,score_1", "0,0"),
        (
            {"link": "multilabel", "outputs": 2, "classes": (0, 1)},
            False,
            "prediction_0,prediction_1,proba_0,proba_1",
            "0,0,0.5,0.5",
        ),
    ],
)
def test_the_columns_for_each_kind_of_model(changes, raw, header, line):
    schema = replace(unnamed(1), **changes)
    lines = OutputLines(schema, raw)
    assert lines.header() == f"{header}\n"
    assert lines.text([""], np.zeros(schema.outputs)) == f"{line}\n"
    assert lines.text([""] * 3, np.zeros((3, schema.outputs))) == f"{line}\n" * 3


def test_kept_columns_come_first_and_give_way_to_ours():
    lines = OutputLines(unnamed(1), False, kept_names(COLUMNS, [0, 1]))
    text = lines.header() + lines.text(kept_cells(COLUMNS, [0, 1]), np.array([[-123456.789], [1]]))
    assert text == "input_prediction,'@id,prediction\n'=cmd(),7,-123456.789\n,8,1\n"


def test_any_kept_text_is_one_cell_of_one_line():
    columns = object_columns({"a,b": ['say "a,b"', "two\nlines\u2028", "100%s"]})
    lines = OutputLines(unnamed(1), True, kept_names(columns, [0]))
    text = lines.header() + lines.text(kept_cells(columns, [0]), np.zeros((3, 1)))
    firsts = [cells[0] for cells in csv.reader(text.splitlines())]
    assert firsts == ["a,b", 'say "a,b"', "two\\nlines\\u2028", "100%s"]
