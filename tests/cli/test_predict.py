"""`predict` in this process, against a server that skips encryption."""

import csv
import io
import itertools
import json
import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from silentwood.cli import main, predict
from silentwood.parties import terms
from silentwood.transport.client.job import Job
from support import quick
from support.rows import named

FOREST = replace(quick.forest(), schema=named("a", "b", "c", classes=("=1+1", "\x1b[31mill")))
FOREST = replace(FOREST, base=np.array([-30.5]))
ROWS = quick.rows(6)
MARGINS = quick.expected(FOREST, ROWS)
CSV = "id,c,b,a,label\n" + "".join(f"+p{i},{c},{b},{a},0\n" for i, (a, b, c) in enumerate(ROWS))


@pytest.fixture(scope="module")
def address():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(terms, "keys_size", quick.keys_size)
        patch.setattr(predict, "connect", quick.connect)
        with quick.serve(FOREST) as server:
            yield server.address


@pytest.fixture
def run(address, tmp_path, monkeypatch, capsys):
    def run(*arguments, content=CSV):
        """The exit status or error message, the rows written, and stderr."""
        (tmp_path / "rows.csv").write_text(content)
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(
            sys, "argv", ["silentwood", "predict", "rows.csv", "--server", address, *arguments]
        )
        with pytest.raises(SystemExit) as end:
            main()
        out, err = capsys.readouterr()
        return end.value.code, list(csv.reader(io.StringIO(out))), err

    return run


@pytest.fixture
def streamed(monkeypatch):
    """The `in_flight` of each job that ran."""
    calls, answers = [], Job.answers
    monkeypatch.setattr(Job, "answers", lambda job: calls.append(job._in_flight) or answers(job))
    return calls


def interrupt_after(count, monkeypatch):
    """Ctrl-C, once, when a job has given this many answers."""
    answers = Job.answers

    def interrupted(job):
        monkeypatch.setattr(Job, "answers", answers)
        with closing(answers(job)) as given:
            yield from itertools.islice(given, count)
        raise KeyboardInterrupt

    monkeypatch.setattr(Job, "answers", interrupted)


def test_predictions_probabilities_and_a_kept_column_come_out_harmless(run, streamed):
    status, (header, *lines), err = run("--keep", "ID")
    assert status == 0
    assert header == ["id", "prediction", "proba_=1+1", "proba_\\x1b[31mill"]
    assert [line[0] for line in lines] == [f"'+p{i}" for i in range(6)]
    assert [line[1] for line in lines] == ["\\x1b[31mill" if m > 0 else "'=1+1" for m in MARGINS]
    assert len({line[1] for line in lines}) == 2
    assert_allclose([float(line[3]) for line in lines], 1 / (1 + np.exp(-MARGINS)), rtol=1e-6)
    assert err == "note: passing over 1 column that the model does not take: 'label'\n"
    assert streamed[0] > 1


def test_margins_and_stats_one_query_at_a_time(run, streamed, tmp_path):
    _, (header, *lines), _ = run("--raw", "--stats", "stats.jsonl", "--in-flight", "1")
    assert header == ["score_0"]
    assert [float(line[0]) for line in lines] == MARGINS.tolist()
    assert streamed == [1]
    stats = [json.loads(line) for line in (tmp_path / "stats.jsonl").read_text().splitlines()]
    assert [list(row) for row in stats] == [["seconds", "bytes_sent", "bytes_received", "key_bytes"]] * 6
    assert [row["key_bytes"] > 0 for row in stats] == [True] + [False] * 5
    assert all(row["seconds"] > 0 and row["bytes_sent"] > 0 and row["bytes_received"] > 0 for row in stats)


@pytest.mark.parametrize(
    ("arguments", "content", "said"),
    [
        ((), CSV + "p,1,x,3,0\n", "rows.csv, line 8, column 'b': text where a number should be"),
        ((), "a,b\n1,2\n", "the model needs: 'c'"),
        (("--keep", "name"), CSV, "--keep 'name' is not a column"),
        (("--decimal", ";"), CSV, "--decimal takes"),
        (("--stats", "./rows.csv"), CSV, "--stats would overwrite rows.csv"),
        (("--stats", "absent/stats"), CSV, "absent/stats"),
    ],
)
def test_a_mistake_anywhere_stops_the_job_before_its_first_query(run, streamed, arguments, content, said):
    status, lines, _ = run(*arguments, content=content)
    assert status.startswith("error: ")
    assert said in status
    assert (lines, streamed) == ([], [])


def test_the_readers_options_reach_it(run):
    content = "a:b:c\n" + ":".join(map(str, ROWS[0])).replace(".", ",")
    assert run("--raw", "--delimiter", ":", "--decimal", ",", content=content)[1][1] == [str(MARGINS[0])]


def test_a_header_alone(run):
    assert run("--raw", content="a,b,c\n") == (0, [["score_0"]], "note: rows.csv has a header and no rows\n")


def test_an_interrupt_keeps_the_finished_rows(run, monkeypatch):
    interrupt_after(2, monkeypatch)
    status, lines, err = run("--raw")
    assert status == 130
    assert [float(line[0]) for line in lines[1:]] == MARGINS[:2].tolist()
    assert "stopped after 2 of 6 rows" in err


def test_a_terminal_gets_a_bar_and_stdout_does_not(run, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _, lines, err = run("--raw")
    assert "6/6" in err
    assert [float(line[0]) for line in lines[1:]] == MARGINS.tolist()
