"""A job's journal lets it go on, and does not give its predictions away."""

import gzip
import json
import zlib
from contextlib import closing
from dataclasses import replace

import pytest

from silentwood.cli import journal
from silentwood.cli.destination import OutputFile
from silentwood.cli.journal import Identity, journal_of
from silentwood.errors import InputError
from silentwood.rows.options import unsaid

JOB = Identity("ab" * 32, False, 5, "cd" * 32)
HEADER = "prediction\n"
LINES = ["yes\n", "no\n", "no\n", "yes\n", "no\n"]


def run(path, lines, resume=False, job=JOB, marks="aaaaa", strict=False):
    """Write those of the lines that are not there yet, and say how many were."""
    with closing(OutputFile(path)) as file:
        file.open(job, HEADER, marks[-1], resume, strict, unsaid)
        done = file.done
        for line, mark in zip(lines[done:], marks[done:], strict=False):
            file.write(line, mark)
        if len(lines) == job.rows:
            file.finish()
    return done


def left(path, lines, job=JOB):
    """The journal's tags, and all the rest of it."""
    path.unlink(missing_ok=True)
    run(path, lines, job=job)
    text = journal_of(path).read_text()
    tags = [tag for _, tag, _ in json.loads(text)["checkpoints"] if tag]
    for tag in tags:
        text = text.replace(tag, "")
    return tags, text


def check_that_nothing_is_given_away(path):
    others = ["perhaps\n", *LINES[1:]]
    assert left(path, LINES) == left(path, others), "a finished journal depends on the predictions"
    (tags, rest), (other_tags, other_rest) = left(path, LINES[:4]), left(path, others[:4])
    assert rest == other_rest, "something but the tags depends on them"
    assert len(tags) <= 2 and not {*tags} & {*other_tags}, "a tag can be matched a few lines at a time"
    strangers = left(path, LINES[:4], replace(JOB, fingerprint="ef" * 32))[0]
    assert JOB.fingerprint not in rest and not {*tags} & {*strangers}, "a tag can be made without the rows"


def test_a_journal_does_not_give_the_predictions_away(tmp_path):
    check_that_nothing_is_given_away(tmp_path / "out")


@pytest.mark.parametrize("fault", ["kept tag", "size", "every run", "no key", "stored key"])
def test_a_journal_that_does_is_caught(tmp_path, monkeypatch, fault):
    write, new, stored, path = journal.JobJournal._write, journal.hmac.new, Identity.stored, tmp_path / "out"

    def every_run(self, checkpoints):
        self.all = [*getattr(self, "all", []), checkpoints[-1]] if checkpoints[-1].tag else checkpoints
        write(self, self.all)

    def sized(self, checkpoints):
        write(self, [c._replace(marks=[str(path.stat().st_size)]) if c.tag else c for c in checkpoints])

    faults = {
        "kept tag": (journal.JobJournal, "finish", lambda self: write(self, [self.reached])),
        "size": (journal.JobJournal, "_write", sized),
        "every run": (journal.JobJournal, "_write", every_run),
        "no key": (journal.hmac, "new", lambda _, digestmod: new(b"", digestmod=digestmod)),
        "stored key": (Identity, "stored", lambda self, _: stored(self, 1)),
    }
    monkeypatch.setattr(*faults[fault])
    with pytest.raises(AssertionError, match=r"depends on|a tag can be"):
        check_that_nothing_is_given_away(path)


def first_version(path, lines, marks="aaaaa"):
    text = HEADER
    entries = [json.dumps({"format": "silentwood job", "version": 1, **JOB.stored(1)})]
    for rows, (line, mark) in enumerate(zip(["", *lines], f"a{marks}", strict=False)):
        text += line
        entries.append(f"{rows} {len(text)} {zlib.crc32(text.encode()):08x} {mark}")
    path.write_text(text)
    journal_of(path).write_text("\n".join(entries) + "\n")


@pytest.mark.parametrize("done", [0, 3, 5])
@pytest.mark.parametrize(("name", "unpack"), [("out.csv", bytes), ("out.csv.gz", gzip.decompress)])
def test_a_journal_of_version_1_goes_on_and_loses_its_checksums(tmp_path, name, unpack, done):
    first_version(path := tmp_path / name, LINES[:done])
    assert run(path, LINES[: max(done, 4)], resume=True) == done
    assert run(path, LINES, resume=True) == max(done, 4)
    assert unpack(path.read_bytes()).decode() == HEADER + "".join(LINES)
    assert json.loads(journal_of(path).read_text())["checkpoints"] == [[5, "", ["a"]]]


def test_version_1_is_held_to_its_checksums_and_to_its_name(tmp_path):
    first_version(path := tmp_path / "out", LINES[:3])
    with pytest.raises(InputError, match="3 of the 5 rows"):
        run(path, LINES)
    path.write_text(path.read_text().replace("yes", "nay"))
    with pytest.raises(InputError, match="has been changed"):
        run(path, LINES, resume=True)
    first_version(path := tmp_path / "out.parquet", LINES[:3])
    with pytest.raises(InputError, match="was begun as CSV: to go on with it, rename"):
        run(path, LINES, resume=True)


@pytest.mark.parametrize("begin", [first_version, run])
def test_an_earlier_model_counts_only_if_strict(tmp_path, begin):
    begin(path := tmp_path / "out", LINES[:4], marks="baaaa")
    with pytest.raises(InputError, match="mark b, and now a"):
        run(path, LINES, resume=True, strict=True)
    with pytest.raises(InputError, match="mark a, and now b"):
        run(path, LINES, resume=True, marks="bbbbb")
    assert run(path, LINES, resume=True) == 4


def test_a_finished_output_is_left_alone_unless_it_is_cut_short(tmp_path):
    run(path := tmp_path / "out", LINES)
    whole = path.read_text()
    path.write_text(whole + "checked\n")
    assert run(path, LINES, resume=True) == 5
    assert path.read_text() == whole + "checked\n"
    path.write_text(whole.replace("no\n", "", 1))
    with pytest.raises(InputError, match="has been changed"):
        run(path, LINES, resume=True)
    path.write_text(whole[:-2])
    assert run(path, LINES, resume=True) == 0
    assert path.read_text() == whole
