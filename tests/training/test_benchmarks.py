"""The benchmark data sets, and the clustering tables of `silentwood bench`. OpenML is a mock."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import sklearn.datasets

from silentwood.errors import InputError
from silentwood.simulations.bench import clustering
from silentwood.simulations.bench.datasets import NAMES, Benchmarks
from silentwood.simulations.bench.results import NOT_RUN, Results, ResultTable
from silentwood.training.fitting import split_rows


@pytest.fixture
def benchmarks(tmp_path):
    rows, labels = sklearn.datasets.load_breast_cancer(return_X_y=True, as_frame=True)
    rows.iloc[:, :4].assign(label=labels).to_csv(tmp_path / "breast.csv.gz", index=False)
    return Benchmarks(tmp_path / "work", tmp_path)


def test_the_split_is_a_partition_in_proportion_for_each_class():
    labels = np.repeat([0, 1, 2], [100, 10, 1])
    parts = split_rows(labels, seed=0, validation=0.2, test=0.2, by_class=True)
    assert sorted(np.concatenate(parts)) == list(range(111))
    counts = [np.bincount(labels[part], minlength=3).tolist() for part in parts]
    assert counts == [[60, 6, 1], [20, 2, 0], [20, 2, 0]]


def test_test_rows_follow_the_seed_and_not_the_validation_size(benchmarks):
    rows = benchmarks.test_rows("breast")
    np.testing.assert_array_equal(benchmarks.split("breast", validation=0.35).test[0], rows)
    assert not np.array_equal(benchmarks.test_rows("breast", seed=1), rows)


def test_each_setting_has_its_own_cached_model(benchmarks):
    settings = [{}, {"rounds": 4}, {"depth": 2}, {"seed": 1}, {"intensity": 0.2}, {"validation": 0.3}]
    paths = [benchmarks.model("breast", **{"rounds": 3, **setting}) for setting in settings]
    assert len({path.read_bytes() for path in paths}) == len(settings)
    paths[0].write_text("kept")
    assert benchmarks.model("breast", 3).read_text() == "kept"


@pytest.mark.parametrize(
    ("name", "columns", "target", "labels"),
    [
        ("heart", list("abcdefghijklm"), ["5", "1", "2"], [2, 0, 1]),
        ("telescope", ["ID", *(f"f{i}:" for i in range(10))], ["g", "h", "g"], [0, 1, 0]),
        ("elevators", [f"f{i}" for i in range(18)], [0.1, 0.9, 0.2], [1, 0, 1]),
        ("pendigits", [f"f{i}" for i in range(16)], ["4", "0", "9"], [1, 0, 0]),
    ],
)
def test_openml_data_is_converted_and_kept(name, columns, target, labels, tmp_path, monkeypatch):
    frame = pd.DataFrame(np.tile([[0.5], [-9], [np.nan]], len(columns)), columns=columns)
    fetches = [SimpleNamespace(data=frame, target=pd.Series(target, dtype="category"))]
    monkeypatch.setattr(sklearn.datasets, "fetch_openml", lambda **_: fetches.pop())
    for _ in range(2):
        rows, classes = Benchmarks(tmp_path).rows(name)
        assert classes.tolist() == labels
        assert rows.shape[1] == len(set(columns) - {"ID"})
        np.testing.assert_array_equal(rows[:, 0], [0.5, np.nan if name == "heart" else -9, np.nan])


def test_absent_data_is_explained(benchmarks, tmp_path, monkeypatch):
    def offline(**_):
        raise OSError("no route")

    monkeypatch.setattr(sklearn.datasets, "fetch_openml", offline)
    for source, name, cause in [
        (Benchmarks(tmp_path), "spam", "could not fetch spam"),
        (benchmarks, "spam", "does not exist"),
        (benchmarks, "ham", "no benchmark 'ham'"),
    ]:
        with pytest.raises(InputError, match=cause):
            source.rows(name)


def test_tables_are_measured_once_and_then_resumed(benchmarks, tmp_path, monkeypatch):
    def tables(results):
        exhibits = list(clustering.run(benchmarks, results, ["breast"], rounds=4, depth=3))
        return {e.title.split(" at ")[0].split(",")[0]: e for e in exhibits if isinstance(e, ResultTable)}

    assert NOT_RUN in tables(Results(None, measuring=False))["Size"].rows[0]
    measured = tables(Results(tmp_path / "results.json"))
    for table in measured.values():
        assert NOT_RUN not in table.markdown()
        assert {len(row) for row in table.rows} == {len(table.columns)}
    nodes, exact, *_, widest = map(int, measured["Clusters by intensity"].rows[0][1:])
    assert nodes >= exact > widest
    monkeypatch.delattr(clustering, "measure")
    assert tables(Results(tmp_path / "results.json")) == measured


def test_the_real_benchmarks_load(data_folder, tmp_path):
    sizes = {name: Benchmarks(tmp_path, data_folder).rows(name)[0].shape for name in NAMES}
    assert (len(sizes), sizes["heart"], sizes["telescope"]) == (13, (294, 13), (19020, 10))
