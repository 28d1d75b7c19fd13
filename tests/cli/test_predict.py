"""`predict` in this process, against a server that skips encryption."""

import csv
import io
import itertools
import json
import os
import sys
import threading
import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from silentwood.cli import main, predict
from silentwood.cli.destination import StandardOutput
from silentwood.cli.journal import Identity, JobJournal
from silentwood.cli.output_formats import OutputFormat
from silentwood.errors import InputError
from silentwood.parties import terms
from silentwood.transport.client import progress
from silentwood.transport.client.job import Job
from silentwood.transport.client.remote import Remote
from support import quick
from support.rows import named
from support.streams import metric, until

FOREST = replace(quick.forest(), schema=named("a", "b", "c", classes=("=1+1", "\x1b[31mill")))
FOREST = replace(FOREST, base=np.array([-30.5]))
ROWS = quick.rows(6)
MARGINS = quick.expected(FOREST, ROWS)
CSV = "id,c,b,a,label\n" + "".join(f"+p{i},{c},{b},{a},0\n" for i, (a, b, c) in enumerate(ROWS))


@pytest.fixture(scope="module")
def server():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(terms, "keys_size", quick.keys_size)
        patch.setattr(predict, "connect", quick.connect)
        patch.setattr(progress, "_LOG_SECONDS", (600, 600))
        with quick.serve(FOREST) as server:
            yield server


@pytest.fixture
def run(server, tmp_path, monkeypatch, capsys):
    def run(*arguments, content=CSV):
        """The exit status or error message, the rows written, and stderr."""
        (tmp_path / "rows.csv").write_text(content)
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(
            sys, "argv", ["silentwood", "predict", "rows.csv", "--server", server.address, *arguments]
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
    monkeypatch.setattr(Job, "answers", lambda job: calls.append(job._options["in_flight"]) or answers(job))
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
        (("-o", "rows.csv"), CSV, "-o would overwrite rows.csv"),
        (("-o", "out", "--batch-stats", "out.resume"), CSV, "--batch-stats would overwrite out.resume"),
        (("-o", "absent/out"), CSV, "absent/out"),
        (("-o", "out.parquet"), CSV, "-o cannot write a .parquet file"),
        (("-o", "out.JSON.gz"), CSV, "-o cannot write a .json file"),
        (("-o", "out.csv.zip"), CSV, "-o cannot write a .zip file"),
        (("-o", "out.gz", "--stats", "out.gz.partial"), CSV, "would overwrite out.gz.partial"),
        (("--resume",), CSV, "--resume needs -o"),
        (("--expect", "0" * 64), CSV, "not the expected"),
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


def test_a_log_gets_notes_in_place_of_a_bar(run, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_SECONDS", (0, 0))
    err = run()[2]
    assert "note: so far, 6 rows checked\n" in err
    assert err.endswith("note: so far, 6/6 rows\n")


def test_a_line_that_is_slow_to_write_holds_up_no_query(run, server, monkeypatch):
    last, write = metric(server, "queries_total") + 6, StandardOutput.write

    def stalled(*arguments):
        until(lambda: metric(server, "queries_total") == last, 20)
        write(*arguments)

    monkeypatch.setattr(StandardOutput, "write", stalled)
    assert len(run("--in-flight", "1")[1]) == 7


def test_writing_takes_the_same_processor_time_whatever_the_scores(run, monkeypatch):
    """The clock ticks as it is read, and formatting moves it by an amount that follows the score."""
    clock, spans, text, write = [0], [], predict.OutputLines.text, predict._write

    def thread_time():
        clock[0] += 1
        return clock[0] * 1e-6

    def uneven(lines, kept, scores):
        clock[0] += 600 if scores[0, 0] > 0 else 200
        return text(lines, kept, scores)

    def timed(*arguments):
        start = clock[0]
        write(*arguments)
        spans.append(clock[0] - start)

    monkeypatch.setattr(time, "thread_time", thread_time)
    monkeypatch.setattr(predict.OutputLines, "text", uneven)
    monkeypatch.setattr(predict, "_write", timed)
    run()
    assert len(spans) == 6
    assert max(spans) - min(spans) <= 1


def test_a_size_of_batch_can_be_asked_for(run, server):
    for options, short in (["--batches", "full"], 0), (["--batches", "short", "--bulk"], 1):
        before = metric(server, "short_batches_total")
        assert run(*options)[0] == 0 and metric(server, "short_batches_total") == before + short
    assert "short or full, not 'long'" in run("--batches", "long")[0]
    assert "cannot go with --no-bulk" in run("--batches", "full", "--no-bulk")[0]


def test_a_batch_gives_the_same_lines_and_its_cost_whole_or_in_shares(run, tmp_path):
    assert run("--keep", "id", "--bulk", "--stats", "rows", "--batch-stats", "batches") == run("--keep", "id")
    rows, (batch,) = (
        [json.loads(line) for line in (tmp_path / name).read_text().splitlines()]
        for name in ("rows", "batches")
    )
    assert batch.pop("rows") == len(rows) == 6
    assert batch == {name: pytest.approx(sum(row[name] for row in rows), abs=1e-6) for name in rows[0]}


@pytest.fixture
def unfinished(run, tmp_path, monkeypatch):
    """The output of a job that was interrupted after three rows."""
    interrupt_after(3, monkeypatch)
    status, lines, err = run("--raw", "-o", "out.csv")
    assert (status, lines) == (130, [])
    assert "stopped after 3 of 6 rows, which are in out.csv; add --resume" in err
    return tmp_path / "out.csv"


@pytest.mark.parametrize(
    ("harm", "left"),
    [
        (lambda data: data + b"12.", 3),
        (lambda data: data[:-2], 4),
        (lambda data: data[:-2] + b"\0\0", 4),
        (lambda data: data[:3], 6),
    ],
)
def test_a_job_goes_on_with_no_row_lost_doubled_or_half_written(
    run, server, unfinished, harm, left, monkeypatch
):
    unfinished.write_bytes(harm(unfinished.read_bytes()))
    with unfinished.with_name("out.csv.resume").open("ab") as journal:
        journal.write(b"4 9")
    asked, carry = [], Job._carry
    monkeypatch.setattr(Job, "_carry", lambda job, running: asked.append(running) or carry(job, running))
    for _ in range(2):
        assert run("--raw", "-o", "out.csv", "--resume")[0] == 0
        assert unfinished.read_text() == "score_0\n" + "".join(f"{margin:g}\n" for margin in MARGINS)
        assert len(asked) == left


def test_another_job_is_refused_and_the_finished_rows_stay(run, server, unfinished):
    journal = unfinished.with_name("out.csv.resume")
    before = unfinished.read_bytes(), journal.read_bytes()
    assert journal.stat().st_mode & 0o777 == 0o600

    def refusal(*arguments, **more):
        held = unfinished.read_bytes()
        status = run("-o", "out.csv", *arguments, **more)[0]
        assert unfinished.read_bytes() == held
        return status

    assert "3 of the 6 rows of an unfinished job" in refusal("--raw")
    assert "--raw" in refusal("--resume")
    assert "other options" in refusal("--resume", "--raw", "--keep", "id")
    assert "other rows" in refusal(
        "--resume", "--raw", content=CSV.replace("+p5,", "+p5,7").replace("7-", "-7")
    )
    server.reload(replace(FOREST, base=FOREST.base + 1))
    try:
        assert "another model (mark " in refusal("--resume", "--raw")
    finally:
        server.reload(FOREST)
    with closing(JobJournal(unfinished, Identity("", True, 0, ""))):
        assert "another job is writing" in refusal("--resume", "--raw")
    assert (unfinished.read_bytes(), journal.read_bytes()) == before
    unfinished.write_bytes(before[0].replace(b".5\n", b".7\n", 1))
    assert "has been changed" in refusal("--resume", "--raw")
    unfinished.write_bytes(b"".join(before[0].splitlines(True)[::3]))
    assert "has been changed" in refusal("--resume", "--raw")
    journal.write_bytes(before[1].replace(b'"version": 2', b'"version": 3'))
    assert "another release" in refusal("--resume", "--raw")
    journal.write_text("my own notes")
    assert "not the journal" in refusal("--raw")
    journal.unlink()
    assert "without out.csv.resume" in refusal("--resume", "--raw")


@pytest.mark.parametrize(
    "name", ["o.csv.gz", "o.csv.bz2", "o.xz", "o.csv.zst", "o.tsv", "o.TSV.gz", "o.tsv.zst"]
)
def test_a_file_is_what_its_name_says_and_can_be_resumed(run, tmp_path, monkeypatch, name):
    job = ["--keep", "id", "-o", name]
    content = CSV.replace("+p1", '"a,""b"')
    expected = run(*job[:2], content=content)[1]
    interrupt_after(2, monkeypatch)
    assert f"which are in {name}.partial" in run(*job, content=content)[2]
    assert not (tmp_path / name).exists()
    assert "unfinished job" in run(*job, content=content)[0]
    for done in (2, 6):
        status, _, err = run(*job, "--resume", content=content)
        assert status == 0 and f"has {done} of 6 rows already" in err
        written = pd.read_csv(name, sep="\t" if "tsv" in name.lower() else ",", header=None, dtype=str)
        assert written.to_numpy().tolist() == expected
    assert {path.name for path in tmp_path.iterdir()} == {"rows.csv", name, f"{name}.resume"}


def test_a_file_is_compressed_only_once_the_server_is_left(run, monkeypatch):
    events, close = [], Remote.close
    monkeypatch.setattr(Remote, "close", lambda remote: events.append("left") or close(remote))
    monkeypatch.setattr(OutputFormat, "convert", lambda *_: events.append("compressed"))
    run("-o", "out.csv.gz")
    assert events == ["left", "compressed"]


def test_nothing_is_written_among_a_folders_rows(tmp_path):
    with pytest.raises(InputError, match="name a file outside it"):
        predict._protect({"-o": tmp_path / "out.csv"}, [tmp_path])


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_names_the_file(run):
    assert run("--stats", "/dev/full")[0] == "error: cannot write /dev/full: No space left on device"


def test_a_change_of_model_names_the_row(run, server, monkeypatch):
    carry = Job._carry

    def swapping(job, running):
        server.reload(FOREST if running.span.start < 2 else replace(FOREST, base=FOREST.base + 1))
        carry(job, running)

    monkeypatch.setattr(Job, "_carry", swapping)
    try:
        status, lines, err = run("--in-flight", "1")
        assert (status, len(lines), err.count("changed at row 3,")) == (0, 7, 1)
        server.reload(FOREST)
        status, lines, _ = run("--in-flight", "1", "--strict")
        assert ("changed at row 3," in status, len(lines)) == (True, 3)
    finally:
        until(lambda: not any(t.name.startswith("silentwood-query") for t in threading.enumerate()))
        server.reload(FOREST)
