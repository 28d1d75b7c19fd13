import pytest

from silentwood.errors import InputError
from silentwood.simulations.bench.results import Results, ResultTable, figure


def never():
    raise AssertionError("measured again")


def test_an_interrupted_run_resumes(tmp_path):
    def interrupted():
        raise KeyboardInterrupt

    path = tmp_path / "new" / "results.json"
    first = Results(path)
    assert first.cell("a", lambda: {"seconds": (1, 2)}) == {"seconds": [1, 2]}
    with pytest.raises(KeyboardInterrupt):
        first.cell("b", interrupted)
    second = Results(path)
    assert second.cell("a", never) == {"seconds": [1, 2]}
    assert second.cell("b", lambda: {"seconds": 3}) == {"seconds": 3}
    assert list(path.parent.iterdir()) == [path]


def test_chosen_and_stale_cells_are_measured_anew_once(tmp_path):
    path = tmp_path / "results.json"
    for key in ("query/spam", "query/bank", "other"):
        Results(path).cell(key, lambda: {"run": 1})
    results = Results(path, again=["*/spam"])
    assert results.cell("query/spam", lambda: {"run": 2}) == results.cell("query/spam", never) == {"run": 2}
    assert results.cell("query/bank", never) == {"run": 1}
    assert results.cell("other", lambda: {"run": 2}, stale=lambda cell: cell["run"] == 1) == {"run": 2}


def test_rendering_alone_measures_nothing(tmp_path):
    Results(tmp_path / "results.json").cell("a", lambda: {"run": 1})
    results = Results(tmp_path / "results.json", again=["*"], measuring=False)
    assert (results.cell("a", never), results.cell("b", never)) == ({"run": 1}, None)


def test_two_runs_keep_each_others_cells(tmp_path):
    one, other = Results(tmp_path / "results.json"), Results(tmp_path / "results.json")
    one.cell("a", dict)
    other.cell("b", dict)
    assert Results(tmp_path / "results.json").saved("a") == {}


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("notes", "not a file of benchmark results"),
        ("[1]", "not a file of benchmark results"),
        ('{"format": "silentwood-results", "version": 2, "cells": {}}', "another release"),
    ],
)
def test_a_foreign_file_is_refused_and_kept(tmp_path, text, complaint):
    path = tmp_path / "results.json"
    path.write_text(text)
    with pytest.raises(InputError, match=complaint):
        Results(path)
    assert path.read_text() == text


def test_a_table_shows_every_figure_whole(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    row = ["spam", figure(0.012345), figure(9.999, " s"), figure(12345.6), figure(None)]
    table = ResultTable("Time", ["benchmark", "a", "b", "c", "d"], [row], ["A note."])
    assert "| spam | 0.0123 | 10.0 s | 12,346 | not run |\n\nA note." in table.markdown()
    table.show()
    assert "spam 0.0123 10.0 s 12,346 not run" in " ".join(capsys.readouterr().out.split())
