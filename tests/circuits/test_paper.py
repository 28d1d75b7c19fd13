"""The four circuits give the right scores, on the clear backend."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lightgbm import LGBMClassifier
from sklearn.ensemble import AdaBoostClassifier, RandomForestClassifier
from xgboost import XGBClassifier, XGBRegressor

from silentwood.circuits import registry
from silentwood.circuits.paper import comparison_cache
from silentwood.circuits.watch import AbandonedError, Watch
from silentwood.errors import InputError, MalformedError, ModelError
from silentwood.forest.quantising import quantise, quantised_keys
from silentwood.importers.loading import load
from support.local import LocalRun
from support.natives import assert_close, assert_matches, awkward, frame, keys_of, sample
from support.paper import BLIND, CIRCUITS, forest_of, random_forest, small_plan

every_circuit = pytest.mark.parametrize("circuit", CIRCUITS)


def assert_exact(plan, forest, keys):
    keys = np.array(keys, dtype=np.uint32)
    assert_close(LocalRun(plan).scores(keys), forest.scores(keys))


def chain(depth):
    shape = [-1.0]
    for index in reversed(range(depth)):
        shape = (index, (100,), [float(index)], shape)
    return forest_of([shape], features=depth, bits=16)


@pytest.fixture(scope="module", params=["xgboost", "regressor", "lightgbm", "adaboost", "random forest"])
def native(request):
    """A fitted model, its forest, and rows that sit on its thresholds."""
    if request.param == "lightgbm":
        rows, labels = frame()
        model = LGBMClassifier(n_estimators=3, num_leaves=6, min_data_per_group=5, n_jobs=1, verbose=-1)
        return model.fit(rows, labels), load(model), rows[:10]
    complete = request.param == "adaboost"
    X, labels, target = sample(classes=3, gaps=0 if complete else 0.1)
    model = {
        "xgboost": XGBClassifier(n_estimators=2, max_depth=3, n_jobs=1),
        "regressor": XGBRegressor(n_estimators=3, max_depth=3, n_jobs=1),
        "adaboost": AdaBoostClassifier(n_estimators=6, random_state=0),
        "random forest": RandomForestClassifier(3, max_depth=3, random_state=0),
    }[request.param].fit(X, target * 1e4 if request.param == "regressor" else labels)
    forest = load(model)
    rows = awkward(forest, X[:4], values=[0.0] if complete else [0.0, np.nan], copies=1)
    return model, forest, rows[np.linspace(0, len(rows) - 1, 10).astype(int)]


@every_circuit
def test_the_answer_is_the_native_librarys(native, circuit):
    model, forest, rows = native
    assert_matches(
        forest, model, rows, LocalRun(small_plan(forest, circuit, 512)).scores(keys_of(forest, rows))
    )


@every_circuit
@pytest.mark.parametrize("bits", [16, 32])
def test_the_registered_circuit_answers_on_its_real_ring(circuit, bits):
    X, labels, _ = sample(gaps=0.1)
    X = np.round(X[:, [0, 1, 3]], 1)
    model = XGBClassifier(n_estimators=3, max_depth=3, n_jobs=1).fit(X, labels)
    forest = load(model) if bits == 32 else quantise(load(model), X)
    keys = keys_of(forest, X[:1]) if bits == 32 else quantised_keys(forest.schema, X[:1])
    plan = registry.compile_plan(forest, circuit)
    assert_matches(forest, model, X[:1], LocalRun(plan).scores(keys))


@settings(max_examples=40)
@given(
    circuit=st.sampled_from(CIRCUITS),
    seed=st.integers(0, 1000),
    trees=st.integers(1, 4),
    depth=st.integers(0, 4),
    features=st.sampled_from([1, 2, 3, 8, 9, 20]),
    bits=st.sampled_from([16, 32]),
    outputs=st.integers(1, 3),
)
def test_random_forests(circuit, **shape):
    forest, keys = random_forest(**shape)
    assert_exact(small_plan(forest, circuit), forest, keys[:3])


@every_circuit
@pytest.mark.parametrize(
    "shapes",
    [[], [[2.0]], [(0, (5,), [0.0], [0.0])], [(1, (), [1.0], [2.0])]],
    ids=["none", "leaf", "zeros", "no cut"],
)
def test_forests_with_nothing_to_decide(circuit, shapes):
    forest = forest_of(shapes)
    assert_exact(small_plan(forest, circuit), forest, [[0, 9], [9, 0]])


@pytest.mark.parametrize("circuit", BLIND)
def test_a_tree_too_large_for_a_block_is_split_over_several(circuit):
    forest, keys = random_forest(trees=1, depth=8, features=8, pool=40, bits=16)
    plan = small_plan(forest, circuit, degree=128)
    assert plan.layout.challenges > 1
    assert_exact(plan, forest, keys[:2])


def test_more_lanes_than_code_bits():
    forest = forest_of([(0, (10 * cut,), [0.0], [1.0]) for cut in range(1, 40)], features=1, bits=16)
    plan = small_plan(forest, degree=1024)
    assert (plan.layout.manifest.repetition, plan.layout.queries) == (64, 1)
    assert_exact(plan, forest, [[0], [200], [201], [65535]])


@pytest.mark.parametrize("depth", [1, 2, 3, 5, 7, 15, 32])
def test_the_baseline_multiplies_paths_of_any_length_up_to_its_limit(depth):
    keys = [[101] * length + [100] * (depth - length) for length in {0, depth // 2, depth - 1, depth}]
    assert_exact(small_plan(chain(depth), "baseline", 512), chain(depth), keys)


def test_the_baseline_refuses_a_deeper_tree():
    with pytest.raises(ModelError, match=r"depth 33 .* another circuit"):
        small_plan(chain(33), "baseline")


def test_each_technique_removes_its_own_work():
    first = (0, (5,), (1, (7,), [1.0], [2.0]), [3.0])
    second = (1, (7,), (0, (5,), [4.0], [5.0]), [6.0])
    plans = {circuit: small_plan(forest_of([first, second, first]), circuit) for circuit in CIRCUITS}
    names = ("comparisons", "paths", "shared_paths", "shuffled_paths", "blocks", "multiplications")
    assert {circuit: [plan.figures()[name] for name in names] for circuit, plan in plans.items()} == {
        "baseline": [6, 9, 0, 0, 0, 3 + 6],
        "baseline+b": [6, 9, 0, 9, 1, 3],
        "baseline+b+k": [2, 9, 4, 6, 1, 3],
        "paper": [2, 9, 4, 6, 1, 3],
    }
    forest, _ = random_forest()
    assert [small_plan(forest, circuit).layout.queries for circuit in ("baseline+b+k", "paper")] == [64, 16]


@pytest.mark.parametrize("circuit", ["paper", "baseline"])
def test_comparisons_that_outgrow_memory_are_extracted_again(circuit, monkeypatch):
    forest, keys = random_forest(trees=4)
    roomy = small_plan(forest, circuit).figures()
    monkeypatch.setattr(comparison_cache, "HELD_BYTES", 0)
    plan = small_plan(forest, circuit)
    assert plan.figures()["rotations"] > roomy["rotations"]
    assert_exact(plan, forest, keys[:3])


@every_circuit
def test_stages_are_timed_and_a_query_can_be_abandoned_in_any(circuit):
    forest, keys = random_forest()
    run = LocalRun(small_plan(forest, circuit))
    run.query(keys[0])
    stages = {"load", "compare", "extract", "paths", "sanitise", "aggregate"}
    stages |= {"paper": {"decompress", "shuffle"}, "baseline": set()}.get(circuit, {"shuffle"})
    assert set(run.watch.seconds) == stages

    class Impatient(Watch):
        def stage(self, name):
            if "extract" in self.seconds:
                self.abandon()
            return super().stage(name)

    run.watch = Impatient()
    with pytest.raises(AbandonedError):
        run.query(keys[0])
    assert "sanitise" not in run.watch.seconds


@pytest.mark.parametrize(
    ("circuit", "change"),
    [
        ("paper", {"repetition": 0}),
        ("paper", {"repetition": 3}),
        ("paper", {"repetition": 512}),
        ("paper", {"blocks": 0}),
        ("baseline", {"blocks": 1}),
        ("paper", {"circuit": "baseline+c"}),
    ],
)
def test_an_impossible_manifest_is_refused(circuit, change):
    manifest = registry.compile_plan(random_forest(trees=1, depth=1)[0], circuit).layout.manifest
    with pytest.raises(MalformedError):
        registry.layout_for(replace(manifest, **change))


@pytest.mark.parametrize("row", [[1], [1, 1 << 16]])
def test_a_row_of_the_wrong_shape_or_width_is_refused(row):
    with pytest.raises(InputError, match="2 keys of 16 bits"):
        small_plan(forest_of([], bits=16)).layout.encode(np.array(row, dtype=np.uint32))


@pytest.mark.slow
@every_circuit
def test_a_benchmark_at_full_size(circuit, data_folder):
    import pandas as pd

    rows = pd.read_csv(data_folder / "heart.csv.gz")
    labels = rows.pop("label")
    model = XGBClassifier(n_estimators=100, max_depth=7, n_jobs=1).fit(rows, labels)
    forest = load(model)
    scores = LocalRun(registry.compile_plan(forest, circuit)).scores(keys_of(forest, rows[:1]))
    assert_matches(forest, model, rows[:1], scores)
