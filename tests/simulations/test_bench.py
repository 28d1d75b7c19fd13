"""The harness on tiny models of made-up data, and its tables on cells whose figures are known."""

import json
import math
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import silentwood
from silentwood.children import Child
from silentwood.cli.bench import command
from silentwood.errors import InputError
from silentwood.forest.order_keys import key_values
from silentwood.rows.files.table import read_table
from silentwood.rows.values import row_keys
from silentwood.simulations.bench import job_cells
from silentwood.simulations.bench.cases import RunSettings
from silentwood.simulations.bench.catalogue import TABLES
from silentwood.simulations.bench.datasets import Benchmarks
from silentwood.simulations.bench.harness import Harness
from silentwood.simulations.bench.results import Results, ResultTable
from silentwood.simulations.bench.subject import Subject, write_rows
from silentwood.simulations.client_process import Asker
from silentwood.simulations.memory import family_peak, resident
from silentwood.simulations.oracle import WrongAnswerError, check_decisions
from support import quick
from support.processes import descendants

TINY = RunSettings(benchmarks=("breast",), cores=1, rows=1, rounds=2, depth=2, clients=2, queries=11)


@pytest.fixture(scope="module")
def benchmarks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bench")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 3)), columns=list("abc"))
    frame.assign(label=(frame.a + frame.b > 0).astype(int)).to_csv(folder / "breast.csv.gz", index=False)
    return Benchmarks(folder / "work", folder)


def tables(name, harness):
    return [exhibit for exhibit in TABLES[name](harness) if isinstance(exhibit, ResultTable)]


def row(table, name):
    return dict(zip(table.columns, next(row for row in table.rows if row[0] == name), strict=True))


def holding(seconds_by_key, benchmarks, /, **changes):
    """A harness that measures nothing, over cells with these times."""
    results = Results(None)
    for key, seconds in seconds_by_key.items():
        cell = {"seconds": [seconds], "cold_seconds": 9} if seconds else {"not_run": "over the cap of 1 s"}
        results.cell(key, cell.copy)
    results.measuring = False
    return Harness(replace(TINY, **changes), benchmarks, results)


def compared(name, *seconds):
    ways = ("packed/numba", "paper/numba", "paper/seal")
    keys = [f"query/{name}/{way}/32bit/clustered/r2/d2/t1/loopback" for way in ways]
    return dict(zip(keys, seconds, strict=True))


def test_times_have_plain_means_and_gains_geometric_ones(benchmarks):
    cells = compared("breast", 1, 2, 4) | compared("spam", 3, 24, 300)
    [table] = tables("comparison", holding(cells, benchmarks, benchmarks=("breast", "spam")))
    mean = row(table, "mean")
    assert (mean["packed on numba"], mean["circuit's gain"], mean["whole gain"]) == ("2.00", "4.00", "20.0")
    assert any("Quoted figures" in note for note in table.notes)


def test_a_capped_cell_gives_no_figure_and_no_mean(benchmarks):
    cells = compared("breast", 1, 2, 4) | compared("spam", 3, 24, None)
    [table] = tables("comparison", holding(cells, benchmarks, benchmarks=("breast", "spam")))
    for name in ("spam", "mean"):
        assert row(table, name)["paper on seal"] == row(table, name)["whole gain"] == "not run"
    assert "Not run: over the cap of 1 s." in table.notes


def test_round_trips_added_are_counted_from_0_ms(benchmarks):
    key = "query/breast/packed/numba/32bit/clustered/r2/d2/t1/{}ms/auto"
    cells = {key.format(0): 0.25, key.format(200): 0.75}
    warm, _ = tables("rtt", holding(cells, benchmarks, circuits=("packed",)))
    assert (row(warm, "breast")["RTTs added at 200 ms"], row(warm, "breast")["50 ms"]) == ("2.50", "not run")


@pytest.mark.parametrize("name", TABLES)
def test_every_table_shows_before_anything_is_measured(name, tmp_path):
    shown = tables(name, holding({}, Benchmarks(tmp_path / "work", tmp_path)))
    assert shown and all("not run" in table.markdown() for table in shown)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("bits", [16, 32])
def test_a_wrong_answer_is_caught(benchmarks, tmp_path, bits):
    subject = Subject(benchmarks, replace(TINY.case("breast"), bits=bits, clustered=False), tmp_path)
    rows = subject.test_rows(18, 4)
    scores = subject.forest.scores(row_keys(subject.forest.schema, rows))
    assert subject.check(rows, scores) == 4
    scores[2] += 1e-4
    with pytest.raises(WrongAnswerError, match=f"breast/packed/numba/{bits}bit"):
        subject.check(rows, scores)


@pytest.mark.parametrize(("library", "bits"), [("xgboost", 32), ("lightgbm", 64)])
def test_hard_rows_are_hard_and_survive_their_file(benchmarks, tmp_path, library, bits):
    subject = Subject(benchmarks, TINY.untouched("breast", library=library, bits=bits), tmp_path)
    rows = subject.hard_rows(4000)
    encoded = row_keys(subject.forest.schema, rows)
    feature, tests = min(subject.forest.tests().items(), key=lambda item: len(item[1]))
    cut = max(max(cuts) for cuts in tests if np.isfinite(key_values(max(cuts) + 2, bits)))
    assert {0, cut - 1, cut, cut + 1, cut + 2} <= set(encoded[:, feature].tolist())
    assert subject.check(rows, subject.forest.scores(encoded)) == 4000
    write_rows(tmp_path / "rows.csv", rows)
    np.testing.assert_array_equal(row_keys(subject.forest.schema, read_table(tmp_path / "rows.csv")), encoded)


def test_a_bulk_table_works_out_a_rows_share(benchmarks):
    cell = {"seconds": [81.92], "answers": 16384, "as_native": 16384, "bytes": 409_600_000}
    cell |= {"peak_bytes": 2e9, "client_peak_bytes": 3e8, "rotation_seconds": 0.025}
    cell |= {"transforms": 409_600, "ntt_seconds": 1e-4}
    harness = holding({}, benchmarks, cores=2)
    harness.results._save("job/bulk/breast/packed/numba/32bit/plain/r2/d2/t2/loopback/16384", cell)
    [table] = tables("bulk", harness)
    assert table.rows == [["breast", "81.9", "0.200", "25.0", "2,000", "300", "4.00"]]


@pytest.fixture
def jobs_run(monkeypatch):
    """Jobs take made-up times, and are listed. The client turns to short batches too late, at 200 rows."""
    run = []

    def measure(harness, case, count, way, python=None):
        run.append(("theirs" if python else way, count))
        chosen = {"rows": count} if count < 200 else {"short": 1} if count <= 1024 else {"bulk": 1}
        if count > 16384:
            chosen = {"bulk": count // 16384, "short": math.ceil(count % 16384 / 1024)}
        ways = (
            chosen if way == "auto" else {way: math.ceil(count / {"short": 1024, "bulk": 16384}.get(way, 1))}
        )
        seconds = 4 + sum({"rows": 0.1, "short": 6, "bulk": 36}[each] * ways[each] for each in ways)
        dearer = 2 if python else 1
        cell = {"seconds": [seconds * dearer], "ways": ways, "bytes": 1e6 * dearer**2, "peak_bytes": 1e9}
        cell |= {"client_peak_bytes": 1e8 + 1e3 * count * dearer, "answers": count, "as_native": count}
        return cell | {"rotation_seconds": 0.01, "ntt_seconds": 1e-4, "transforms": 1000}

    monkeypatch.setattr(job_cells, "_measure", measure)
    monkeypatch.setattr(Harness, "_release", "0.2.0")
    return run


def test_a_way_is_forced_only_where_it_is_new_and_might_compete(benchmarks, jobs_run):
    settings = replace(TINY, sizes=(1, 150, 1000, 6000, 20_000, 100_000))
    harness = Harness(settings, benchmarks, Results(None))
    [table] = tables("jobs-loopback", harness)
    assert [line[:6] + line[-1:] for line in table.rows] == [
        ["1", "4.10", "10.0", "40.0", "4.10", "1.00", "1 single"],
        ["150", "19.0", "10.0", "not run", "19.0", "1.90", "150 single"],
        ["1,000", "not run", "10.0", "not run", "10.0", "1.00", "1 short"],
        ["6,000", "not run", "40.0", "40.0", "40.0", "1.00", "1 full"],
        ["20,000", "not run", "not run", "76.0", "64.0", "1.00", "1 full + 4 short"],
        ["100,000", "not run", "not run", "not run", "232", "1.00", "6 full + 2 short"],
    ]
    forced = [("short", 1), ("bulk", 1), ("short", 150), ("short", 6000), ("bulk", 20_000)]
    assert [job for job in jobs_run if job[0] != "auto"] == forced
    assert "153,303 of 153,303 answers are the native library's." in table.notes
    harness.results.measuring = False
    assert tables("jobs-loopback", harness) == [table] and len(jobs_run) == 11


@pytest.mark.parametrize("sizes", [(100_000,), (1, 100_000), (1, 2, 100_000)])
def test_no_long_job_is_forced_for_want_of_smaller_sizes(benchmarks, jobs_run, sizes):
    tables("jobs-loopback", Harness(replace(TINY, sizes=sizes), benchmarks, Results(None)))
    assert [way for way, count in jobs_run if count == 100_000] == ["auto"]
    assert len(set(jobs_run)) == len(jobs_run)


def test_the_link_has_cells_of_its_own(benchmarks, jobs_run):
    near, far = tables("jobs", Harness(replace(TINY, sizes=(1,)), benchmarks, Results(None)))
    assert "on loopback" in near.title and "over 50 Mbit/s and 40 ms" in far.title
    assert jobs_run == 2 * [("auto", 1), ("short", 1), ("bulk", 1)]


def test_a_releases_jobs_take_turns_and_serve_the_bulk_table(benchmarks, jobs_run, tmp_path):
    settings = replace(TINY, benchmarks=("breast", "spam"), release_python=Path(sys.executable))
    path = tmp_path / "results.json"
    batch, _, growth = tables("release-long", Harness(settings, benchmarks, Results(path)))
    assert [side for side, _ in jobs_run] == 2 * ["theirs", "auto", "auto", "theirs"]
    assert " ".join(batch.rows[-1]) == "mean 80.0 40.0 2.00 4.00 1.00 4.00 1,000 1,000 1.00 133 116 1.14"
    assert "Theirs is the release 0.2.0" in batch.notes[0]
    assert growth.rows[0] == ["breast", "133", "428", "3.22", "116", "264", "2.27"]
    [table] = tables("bulk", Harness(replace(settings, rows=15), benchmarks, Results(path)))
    assert row(table, "mean")["seconds"] == "40.0" and len(jobs_run) == 8


@pytest.mark.parametrize("sizes", ["0", "1,x", "-3", "1.5", "1e5", "9" * 10])
def test_sizes_must_be_numbers_of_rows(sizes):
    with pytest.raises(InputError, match="--sizes takes numbers of rows"):
        command(sizes=sizes)


def test_a_decision_is_set_beside_the_same_models_scores(benchmarks):
    harness = holding({}, benchmarks, benchmarks=("breast", "mfeat", "spam"))
    for name, kinds in {
        "breast": {"": 1, "/labels": 2, "/bands": 3},
        "spam": {"": 2, "/labels": 16, "/bands": 6},
        "mfeat": {"": 1, "/labels": 50},
    }.items():
        for kind, seconds in kinds.items():
            cell = {"seconds": [seconds], "bytes": 1e6 * (1 + bool(kind))}
            harness.results._save(f"query/{name}/packed/numba/32bit/plain/r2/d2{kind}/t1/loopback", cell)
    two, more = tables("decisions-rows", harness)
    assert " ".join(two.rows[-1]) == "mean 1.50 1.00 9.00 4.00 2.00 2.00 4.50 3.00 2.00 2.00"
    assert more.rows == [["mfeat (10 classes)", "1.00", "1.00", "50.0", "50.0", "2.00", "2.00"]]


@pytest.mark.parametrize(
    ("margins", "right", "near", "wrong"),
    [
        ([[-1], [1e-6], [3]], [0, 1, 2], [0, 0, 2], [0, 1, 1]),
        ([[1, 1, 0], [0, 1, 2]], [0, 2], [1, 2], [2, 2]),
    ],
)
def test_a_wrong_decision_is_caught(margins, right, near, wrong):
    def count(decided):
        return check_decisions(np.array(decided, float)[:, None], np.array(margins), np.array([0, 2]), "it")

    assert (count(right), count(near)) == (len(right), len(right) - 1)
    with pytest.raises(WrongAnswerError):
        count(wrong)


def test_a_familys_memory_counts_its_children():
    holder = "import sys; held = b'x' * 200_000_000; print(flush=True); sys.stdin.read()"
    parent = [sys.executable, "-c", f"import subprocess; subprocess.run({[sys.executable, '-c', holder]})"]
    with subprocess.Popen(parent, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        assert resident(process.pid, peak=True) < 200e6 < family_peak(process.pid) < 400e6


def test_a_child_that_has_not_begun_its_program_is_not_counted():
    program = "import os; held = b'x' * 100_000_000; os.fork() and print(flush=True); os.read(0, 1)"
    with subprocess.Popen(
        [sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        assert descendants(process.pid) and 100e6 < family_peak(process.pid) < 200e6


@pytest.mark.slow
def test_a_cell_over_the_cap_is_not_run_until_the_cap_is_raised(benchmarks, tmp_path):
    case, before = replace(TINY.case("breast"), clustered=False), descendants(os.getpid())

    def cell(cap):
        with Harness(replace(TINY, cap_seconds=cap), benchmarks, Results(tmp_path / "r.json")) as harness:
            return harness.queries(case)

    assert cell(0.02) == cell(0.01) == {"not_run": "over the cap of 0.02 s", "cap": 0.02}
    measured = cell(600)
    assert measured["answers"] == measured["as_xgboost"] >= len(measured["seconds"]) == 1
    assert {"decompress", "shuffle", "aggregate"} <= set(measured["server_stages"])
    assert 0 < sum(measured["server_stages"].values()) < measured["seconds"][0]
    assert measured["key_bytes"] > measured["bytes"] > 100_000 and measured["transforms"] > 0
    assert cell(600) == measured
    assert descendants(os.getpid()) == before


@pytest.mark.slow
def test_a_first_query_with_stored_keys_is_sent_once(tmp_path):
    model, sizes = quick.forest(), set()
    for _ in range(2):
        with silentwood.serve(model, "127.0.0.1:0", threads=1) as server, Child(Asker) as client:
            schema, _ = client.call("connect", server.address, tmp_path / "keys")
            sizes.update(client.call("ask", row_keys(schema, quick.rows(2))).bytes)
    assert len(sizes) == 1


@pytest.mark.slow
def test_a_file_goes_in_bulk_with_every_row_checked(benchmarks):
    with Harness(TINY, benchmarks, Results(None)) as harness:
        [table] = tables("bulk", harness)
    assert "16,384 of 16,384 answers are the native library's." in table.notes
    # 16 ciphertexts of over 800 kB for each of 3 features, where a single query would take 813 kB.
    assert 2.3 < float(row(table, "breast")["kB a row"]) < 5


@pytest.mark.slow
def test_a_job_is_counted_by_its_way_and_crosses_a_link(benchmarks):
    near = TINY.untouched("breast")
    with Harness(TINY, benchmarks, Results(None)) as harness:
        short = job_cells.job_cell(harness, near, 2, "short")
        far = job_cells.job_cell(harness, replace(near, rtt_ms=40, bandwidth_mbit=100), 1, "auto")
    assert (short["ways"], short["as_native"]) == ({"short": 1}, 2)
    # Its keys alone are 19 MB.
    assert far["seconds"][0] > 19e6 * 8 / 100e6 and far["as_native"] == 1 and far["link"]


@pytest.mark.slow
def test_two_installations_take_turns(benchmarks):
    settings = replace(TINY, release_python=Path(sys.executable), rows=3)
    with Harness(settings, benchmarks, Results(None)) as harness:
        [table] = tables("release-forest", harness)
        cell = harness.results.saved("release/breast/packed/numba/32bit/random-forest/t1/loopback")
    assert "not run" not in table.markdown() and not harness.failures
    for side in (cell["theirs"], cell["ours"]):
        assert side["predict"] > side["first"]
        assert len(side["seconds"]) == 4 or side["seconds"] == side["first"]


@pytest.mark.slow
def test_planning_is_measured_without_a_batch_and_without_a_release(benchmarks):
    with Harness(TINY, benchmarks, Results(None)) as harness:
        [table] = tables("release-plan", harness)
        cell = harness.results.saved("plan/breast/random-forest/ours")
    assert table.rows[0][1] == "not run" and not harness.failures
    assert cell["seconds"][0] > 0 and 0 < cell["kept_bytes"] <= cell["most_bytes"] < cell["bound_bytes"]


def test_a_python_without_concrete_ml_is_a_failure_that_says_so(benchmarks):
    settings = replace(TINY, concrete_python=Path(sys.executable))
    with Harness(settings, benchmarks, Results(None)) as harness:
        assert "No module named 'concrete'" in harness.concrete(TINY.case("breast"))["not_run"]
    assert len(harness.failures) == 1


@pytest.mark.slow
def test_the_command_measures_saves_and_shows_again(benchmarks, tmp_path):
    def bench(*options):
        names = "speed startup capacity rtt --benchmarks breast --circuits packed --rounds 2 --depth 2"
        sizes = "--rows 1 --clients 2 --queries 11 --markdown"
        words = [sys.executable, "-m", "silentwood", "bench", *names.split(), *sizes.split(), *options]
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True)

    measured = bench("--data", str(benchmarks.data))
    assert "not run" not in measured.stdout.lower()
    cells = json.loads((tmp_path / "bench-work" / "results.json").read_text())["cells"]
    assert len(cells) == measured.stderr.count("measuring ") == 3 + 1 + 2 + 4
    shown = bench("--saved", "--plots", "pictures")
    assert shown.stdout == measured.stdout and "measuring" not in shown.stderr
    assert {"speed.png", "rtt.png"} < {path.name for path in (tmp_path / "pictures").iterdir()}
