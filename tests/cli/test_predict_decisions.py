"""`predict` in this process, against a server that gives only decisions and skips encryption."""

import sys
from pathlib import Path

import numpy as np
import pytest

import silentwood
from silentwood.cli import main, predict
from support import quick
from support.deciders import X, decider
from support.streams import metric

BANDS, TOKEN = "bands", "t" * 16


def output(count=6):
    return ["id,prediction", *(f"{row},{label}" for row, label in enumerate(decider(BANDS).right[:count]))]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    quick.shrink_keys(monkeypatch)
    monkeypatch.setattr(predict, "connect", quick.connect)
    monkeypatch.setenv("SILENTWOOD_TOKEN", TOKEN)
    monkeypatch.chdir(tmp_path)
    rows = np.column_stack([X[:6], range(6)])
    np.savetxt("rows.csv", rows, fmt="%.17g", delimiter=",", header="a,b,id", comments="")

    def run(server, *arguments):
        """The exit status or error message, and the lines written."""
        command = ["silentwood", "predict", "rows.csv", "--server", server.address, "--keep", "id"]
        monkeypatch.setattr(sys, "argv", [*command, *arguments])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, capsys.readouterr().out.splitlines()

    return run


def serve(forest, **options):
    return quick.serve(forest, tokens={"ward": TOKEN}, **options)


def test_it_writes_the_one_column_and_refuses_raw_before_any_query_or_file(run):
    with serve(decider(BANDS).load(bits=32)) as server:
        status, lines = run(server, "--raw", "-o", "out.csv", "--stats", "stats")
        assert "this server gives only decisions" in status and "--raw" in status and not lines
        assert [path.name for path in Path().iterdir()] == ["rows.csv"]
        assert not metric(server, "key_uploads_total")
        for way in ("--no-bulk", "--bulk"):
            assert run(server, way) == (0, output())


def test_a_job_resumes_only_on_the_same_decisions(run):
    forest, model = decider(BANDS).load(), decider(BANDS).model
    with serve(forest, budget=2) as server:
        assert "budget" in run(server, "-o", "out.csv")[0]
    begun = Path("out.csv").read_text()
    assert begun.splitlines() == output(2)
    other_edges = silentwood.load(model, **decider(BANDS).options | {"bands": [0.01, 0.02, 0.03]})
    with serve(other_edges) as server:
        for following in (silentwood.load(model), forest):
            assert "begun with another model" in run(server, "-o", "out.csv", "--resume")[0]
            assert Path("out.csv").read_text() == begun
            server.reload(following)
        assert run(server, "-o", "out.csv", "--resume") == (0, [])
        assert metric(server, "queries_total") == 4
    assert Path("out.csv").read_text().splitlines() == output()


def test_a_job_of_scores_does_not_resume_on_decisions_even_with_no_mark(run):
    with serve(silentwood.load(decider(BANDS).model), budget=2, mark=False) as server:
        assert "budget" in run(server, "-o", "out.csv")[0]
        server.reload(decider(BANDS).load())
        assert "begun with another model" in run(server, "-o", "out.csv", "--resume")[0]
