"""Whole queries on a backend, each against its oracle."""

from concurrent.futures import ThreadPoolExecutor

import silentwood
from silentwood.circuits.packed.layout import RINGS
from silentwood.circuits.packed.plan import PackedPlan
from silentwood.circuits.registry import compile_plan
from silentwood.forest.order_keys import order_keys
from support.boosters import assert_margins, edge_rows, trained
from support.local import LocalRun
from support.natives import assert_close
from support.paper import random_forest


def assert_packed_queries(backend, rings=RINGS, at_once=1):
    model, X = trained(features=2, rounds=2, depth=2)
    rows = edge_rows(model, X, at_once)
    run = LocalRun(PackedPlan(silentwood.load(model), rings), backend)
    with ThreadPoolExecutor(at_once) as pool:
        assert_margins([scores for _, scores in pool.map(run.query, order_keys(rows))], model, rows)


def assert_paper_query(backend, circuit, plan=compile_plan, features=100):
    forest, keys = random_forest(trees=1, depth=1, features=features, bits=16)
    assert_close(LocalRun(plan(forest, circuit), backend).scores(keys[:1]), forest.scores(keys[:1]))
