"""Batches on small rings with the real chains of primes, and forests that are made to order."""

import numpy as np

import silentwood
from silentwood.circuits.bulk.layout import chained
from silentwood.circuits.bulk.plan import BulkPlan
from silentwood.fhe.parameters import Parameters, ntt_primes
from silentwood.forest.model import LEAF, Forest, Tree
from silentwood.forest.order_keys import order_keys
from silentwood.forest.schema import Feature, Schema
from support.boosters import assert_margins, edge_rows, trained
from support.local import LocalRun

_SCORES = Parameters("insecure_bulk_scores", 256, (1 << 40) + 294913, ntt_primes(256, 4))
SMALL_RINGS = {
    "bulk": (chained("insecure_bulk", 256, 47, 8, 32, 38), _SCORES),
    "bulk-deep": (chained("insecure_bulk_deep", 512, 50, 11, 34, 50), _SCORES),
}


def small_plan(forest, memory=1 << 30, disk=1 << 30, short=False):
    return BulkPlan(forest, memory, disk, SMALL_RINGS, short)


def short_plan(forest):
    return small_plan(forest, short=True)


def batch_scores(plan, rows, backend=None):
    run, size = LocalRun(plan, backend), plan.layout.rows
    batches = [rows[start : start + size] for start in range(0, len(rows), size)]
    return np.concatenate([run.query(batch)[1][: len(batch)] for batch in batches])


def forest_of(trees, features=1, bits=32):
    schema = Schema(tuple(Feature(f"x{i}", i) for i in range(features)), features, False, 1, bits=bits)
    return Forest(schema, tuple(trees), np.zeros(1))


def ladder(cuts, leaves=None, feature=0, leftwards=False):
    """A tree of one long path, with a leaf beside each step of it. Each of `cuts` is a node's."""
    count = len(cuts)
    leaves = np.arange(count + 1.0) if leaves is None else np.array(leaves, dtype=float)
    links = np.zeros((3, 2 * count + 1), dtype=np.int32)
    links[0] = [feature] * count + [LEAF] * (count + 1)
    links[1 + leftwards, :count] = count + np.arange(count)
    links[2 - leftwards, :count] = [*range(1, count), 2 * count][:count]
    tests = [cut if isinstance(cut, tuple) else (cut,) for cut in cuts] + [()] * (count + 1)
    return Tree(*links, tests, np.concatenate((np.zeros(count), leaves))[:, None])


def assert_batch(backend, plan=small_plan, features=2, depth=3):
    model, X = trained(features=features, rounds=2, depth=depth)
    rows = edge_rows(model, X, 200)
    assert_margins(batch_scores(plan(silentwood.load(model)), order_keys(rows), backend), model, rows)
