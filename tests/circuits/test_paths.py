"""A forest's paths against its own walk, and the packed plans that published manifests depend on."""

import random
import zlib

import numpy as np
import pytest

from silentwood.circuits import descent
from silentwood.circuits.packed.plan import PackedPlan
from silentwood.circuits.paths import path_forest
from silentwood.forest.model import Forest
from support.forests import chain, forest, schema, stump
from support.paper import forest_of
from support.rings import INSECURE_RINGS


def grown(seed, features, cuts, depth, trees=4, bits=32):
    """Uneven trees with up to three cuts a node, so that some tests are empty, redundant or contradictory."""
    draw = random.Random(seed).random

    def shape(depth):
        if not depth or draw() < 0.1:
            return [float(int(9 * draw()))]
        test = sorted({cuts[int(len(cuts) * draw())] for _ in range(int(0.9 + 3 * draw()))})
        return int(features * draw()), tuple(test), shape(depth - 1), shape(depth - 1)

    return forest_of([shape(depth) for _ in range(trees)], features, bits)


@pytest.mark.parametrize("seed", range(12))
def test_each_piece_has_one_true_path_and_their_leaves_make_the_score(seed, monkeypatch):
    monkeypatch.setattr(descent, "_AT_ONCE", 200)
    bits = (16, 32, 64)[seed % 3]
    cuts = [0, 1, 2, 3, 2**bits - 2, 2**bits - 1]
    model = grown(seed, 3, cuts, 6, bits=bits)
    keys = np.array(np.meshgrid(*[np.array(cuts, np.uint64)] * 3)).reshape(3, -1)
    compiled = path_forest(model, 2, merge=seed % 2 == 1)
    scores = np.full(keys.shape[1], compiled.base[0])
    for tree in compiled.trees:
        for piece in [tree] if seed < 4 else tree.pieces(6):
            counts = np.zeros((len(piece.leaves), keys.shape[1]), np.int64)
            for count, path in zip(counts, piece.paths, strict=True):
                constant, terms = piece.conditions.failures(path)
                count += constant + sum(sign * (keys[at] > np.uint64(cut)) for (at, cut), sign in terms)
            assert counts.min() == 0
            assert counts.max() <= 3
            assert ((counts == 0).sum(axis=0) == 1).all()
            assert (counts == 0).any(axis=1).all() or piece is not tree
            scores += piece.leaves[counts.argmin(axis=0), 0]
    assert scores.tolist() == (4 * model.scores(keys.T)[:, 0]).tolist()


def test_a_path_keeps_only_the_cuts_that_decide_it():
    (tree,) = path_forest(forest(2, [chain([(0, 3), (1, 7), (0, 2), (0, 8)])]), 0).trees
    assert [tree.conditions.failures(path) for path in tree.paths] == [
        (0, [((0, 3), 1)]),
        (1, [((0, 3), -1), ((1, 7), 1)]),
        (2, [((0, 3), -1), ((0, 8), 1), ((1, 7), -1)]),
        (2, [((0, 8), -1), ((1, 7), -1)]),
    ]
    assert tree.leaves[:, 0].tolist() == [0, 1, 3, 4]


def test_equal_trees_merge_and_share_their_comparison():
    trees = (stump(0, [5], 1, 2), stump(0, [5], 10, 20), stump(1, [5], 7, 7))
    paths = path_forest(Forest(schema(2), trees, np.array([100.0])), 0)
    (tree,) = paths.trees
    assert [tree.conditions.failures(path)[1] for path in tree.paths] == [[((0, 5), 1)], [((0, 5), -1)]]
    assert tree.leaves[:, 0].tolist() == [11, 22]
    assert (paths.base.tolist(), paths.paths, paths.shared_paths) == ([107], 6, 2)


def test_paths_are_not_taken_as_equal_for_their_checksums(monkeypatch):
    monkeypatch.setattr(descent, "_checksums", lambda terms, widths: 0 * widths)
    trees = [stump(0, [5]), stump(0, [6]), stump(1, [5]), stump(0, [5]), chain([(0, 5), (1, 5)])]
    paths = path_forest(forest(2, trees), 0)
    assert [tree.leaves[:, 0].tolist() for tree in paths.trees] == [[0, 2], [0, 1], [0, 1], [0, 1, 2]]
    assert (paths.paths, paths.shared_paths) == (11, 3)


def test_a_path_is_shared_in_whatever_order_its_tests_came():
    paths = path_forest(forest(2, [chain([(0, 5), (1, 7)]), chain([(1, 7), (0, 2), (0, 5)])]), 0)
    assert (len(paths.trees), paths.paths, paths.shared_paths) == (2, 7, 1)


def planned(features, cuts, depth, rings):
    plan = PackedPlan(grown(features, features, range(2, cuts), depth, trees=12), rings)
    cells = np.concatenate([part for block in plan.blocks for part in (block.cells, block.masks.slots)])
    return len(plan.blocks), plan.figures()["passes"], zlib.crc32(cells.astype("<i8").tobytes())


@pytest.mark.parametrize(
    ("model", "released"),
    [
        ((1, 900, 7, INSECURE_RINGS), (1, 3, 3644950789)),
        ((5, 40, 7, INSECURE_RINGS), (4, 18, 2967948010)),
        ((14, 9000, 10, None), (1, 3, 132493450)),
        ((60, 60, 9, None), (1, 2, 889166456)),
        ((135, 900, 9, None), (1, 4, 247622208)),
    ],
)
def test_a_plan_is_the_released_one(model, released):
    """The count of blocks is in the manifest, so a planner that chose otherwise could break a pin."""
    assert planned(*model) == released
