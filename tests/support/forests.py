"""Forests made by hand, with exact scores."""

import numpy as np

from silentwood.forest.model import LEAF, Forest, Tree
from silentwood.forest.schema import Feature, Schema


def schema(features, bits=32):
    return Schema(tuple(Feature(f"x{i}", i) for i in range(features)), features, False, 1, bits=bits)


def forest(features, trees, bits=32):
    return Forest(schema(features, bits), tuple(trees), np.zeros(1))


def stump(feature, cuts, left=0.0, right=1.0):
    links = np.array([[feature, LEAF, LEAF], [1, 0, 0], [2, 0, 0]], dtype=np.int32)
    return Tree(*links, [tuple(cuts), (), ()], np.array([[0.0], [left], [right]]))


def chain(tests):
    """A row leaves at the first (feature, cut) that it is not above, and scores that test's number."""
    count = len(tests)
    feature = np.r_[[feature for feature, _ in tests], np.full(count + 1, LEAF)]
    left = np.r_[count + np.arange(count), np.zeros(count + 1)]
    right = np.r_[np.arange(1, count), 2 * count, np.zeros(count + 1)]
    values = np.r_[np.zeros(count), np.arange(count + 1)][:, None]
    return Tree(*np.int32([feature, left, right]), [(cut,) for _, cut in tests] + [()] * (count + 1), values)


def complete(depth, features, rng, bits=32):
    """A tree with every leaf at one depth, and in reach. Each node cuts the range that comes to it."""
    inner, boxes, feature, cuts = 2**depth - 1, [[(0, 2**bits - 1)] * features], [], []
    for node in range(inner):
        box, chosen = boxes[node], int(rng.integers(features))
        low, high = box[chosen]
        cut = low + (high - low) * int(rng.integers(2**20, 2**21)) // (3 * 2**20)
        boxes += [[*box[:chosen], side, *box[chosen + 1 :]] for side in ((low, cut), (cut + 1, high))]
        feature.append(chosen)
        cuts.append((cut,))
    nodes = np.arange(2 * inner + 1)
    links = np.int32([feature + [LEAF] * (inner + 1), 2 * nodes + 1, 2 * nodes + 2])
    return Tree(*links, cuts + [()] * (inner + 1), rng.integers(-9, 10, (len(nodes), 1)).astype(float))


def near_cuts(model, count, rng):
    """Rows whose every order key is on a cut of its feature, or one step from it."""
    top, tests = 2**model.schema.bits - 1, model.tests()
    rows = np.zeros((count, len(model.schema.features)), dtype=np.uint64 if top >> 32 else np.uint32)
    for feature, found in tests.items():
        near = sorted({min(max(c + step, 0), top) for cuts in found for c in cuts for step in (-1, 0, 1)})
        rows[:, feature] = [near[at] for at in rng.integers(len(near), size=count)]
    return rows
