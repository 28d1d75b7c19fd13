"""XGBoost's answer through two real processes, and on `clear` for the benchmarks' test rows."""

import numpy as np
import pytest
import xgboost

import silentwood
from silentwood.circuits.registry import compile_plan
from silentwood.forest import links
from silentwood.forest.order_keys import order_keys
from silentwood.simulations.bench.datasets import NAMES, Benchmarks
from silentwood.transport.server.process import server_process
from support.boosters import assert_margins, edge_rows, trained
from support.local import LocalRun


@pytest.fixture(scope="module")
def key_file(tmp_path_factory):
    return tmp_path_factory.mktemp("client") / "keys"


def check_served(model, rows, folder, key_file, *arguments):
    model.save_model(folder / "model.ubj")
    with (
        server_process(folder / "model.ubj", *arguments) as server,
        silentwood.connect(server.address, keys=key_file) as remote,
    ):
        scores = np.array([answer.scores for answer in remote.stream(remote.encode(rows))])
        assert_margins(scores, model, rows)
        if remote.schema.classes:
            np.testing.assert_array_equal(links.predict(remote.schema, scores), model.predict(rows))


SHAPES = {
    "multi-class": ({"classes": 4}, lambda plan: plan.layout.results == 4),
    "300 features": ({"features": 300, "rounds": 30}, lambda plan: plan.layout.queries == 3),
    "20,000 paths": (
        {"classes": 0, "rounds": 100, "depth": 9, "rows": 8000, "learning_rate": 0.1},
        lambda plan: plan.figures()["paths"] > 20_000 and plan.layout.challenges > 2,
    ),
    "a single leaf": ({"classes": 0, "rounds": 1, "gamma": 1e9}, lambda plan: plan.figures()["paths"] == 1),
    "all-zero leaves": (
        {"classes": 0, "learning_rate": 0},
        lambda plan: plan.figures()["paths"] > 10 and not plan.figures()["comparisons"],
    ),
}


@pytest.mark.parametrize(
    "shape",
    [shape if shape == "multi-class" else pytest.param(shape, marks=pytest.mark.slow) for shape in SHAPES],
)
def test_forests_of_every_shape(shape, tmp_path, key_file):
    options, has_shape = SHAPES[shape]
    model, X = trained(**options)
    plan = compile_plan(silentwood.load(model))
    assert has_shape(plan)
    rows = np.concatenate((X[:2], edge_rows(model, X, 20)))
    assert_margins(LocalRun(plan).scores(order_keys(rows)), model, rows)
    check_served(model, rows[:5], tmp_path, key_file)


@pytest.mark.slow
def test_the_seal_backend_serves(tmp_path, key_file):
    model, X = trained(classes=0)
    check_served(model, edge_rows(model, X, 2), tmp_path, key_file, "--backend", "seal")


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_benchmarks(name, request, data_folder, tmp_path, key_file):
    benchmarks, model = Benchmarks(tmp_path, data_folder), xgboost.XGBClassifier(n_jobs=1)
    model.load_model(benchmarks.model(name))
    X = benchmarks.test_rows(name)[: None if request.config.getoption("--every-row") else 200]
    edges = edge_rows(model, X, 50)
    check_served(model, np.concatenate((X[:5], edges[:5])), tmp_path, key_file)

    rows, forest = np.concatenate((X, edges)), silentwood.load(model)
    scores = LocalRun(compile_plan(forest)).scores(order_keys(rows))
    assert_margins(scores, model, rows)
    np.testing.assert_array_equal(links.predict(forest.schema, scores), model.predict(rows))
