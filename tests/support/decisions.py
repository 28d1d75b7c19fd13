"""Forests that decide on chosen scores, and their plans on small rings with the real chain of primes."""

from dataclasses import replace

import numpy as np

from silentwood.circuits.decisions.edges import deciding
from silentwood.circuits.decisions.plan import DecidingPlan, scoring_forest
from silentwood.circuits.packed.plan import PackedPlan
from silentwood.fhe.parameters import Parameters, ntt_primes
from silentwood.forest.decisions import checked_bands
from silentwood.forest.model import LEAF, Forest, Tree
from silentwood.forest.order_keys import order_keys
from support.batches import batch_scores, small_plan
from support.forests import schema
from support.local import LocalRun
from support.rings import INSECURE_RINGS, INSECURE_WIDE_RINGS

SMALL_RING = Parameters("insecure_decisions", 256, 65537, ntt_primes(256, 4, 1 << 35))


def keys_for(count, bits=32):
    """The rows of `lookup`, in order."""
    numbers = np.arange(1, count + 1, dtype=np.uint32)[:, None]
    return numbers << 4 if bits == 16 else order_keys(numbers.astype(float), bits)


def lookup(scores, bits=32, **fields):
    """One balanced tree, which gives row i of `keys_for` its `scores[i]`. `fields` go to the schema."""
    scores = np.array(scores, dtype=float).reshape(len(scores), -1)
    keys = keys_for(len(scores), bits)[:, 0].tolist()
    spans, links, cuts = [(0, len(scores))], [], []
    for low, high in spans:
        middle = (low + high) // 2
        links.append((0, len(spans), len(spans) + 1) if middle > low else (LEAF, 0, 0))
        cuts.append((keys[middle] - 1,) if middle > low else ())
        spans += [(low, middle), (middle, high)] if middle > low else []
    tree = Tree(*np.int32(links).T, cuts, scores[[low for low, _ in spans]])
    published = replace(schema(1, bits), outputs=scores.shape[1], **fields)
    return Forest(published, (tree,), np.zeros(scores.shape[1]))


def banded(scores, edges, names=None, **fields):
    return deciding(lookup(scores, **fields), checked_bands(edges, names))


def labelled(scores, link="softmax", **fields):
    classes = tuple(range(max(2, np.size(scores[0]))))
    return deciding(lookup(scores, link=link, classes=classes, **fields), None)


def row_plan(forest, ring=SMALL_RING):
    """The small ring holds a row of up to three classes."""
    rings = INSECURE_WIDE_RINGS if forest.schema.bits == 64 else INSECURE_RINGS
    return DecidingPlan(forest, PackedPlan(scoring_forest(forest), rings), ring)


def batch_plan(forest, short=False):
    return DecidingPlan(forest, small_plan(scoring_forest(forest), short=short), SMALL_RING)


def decided(plan, keys, backend=None):
    """The index of each row's label, by a plan for single rows or for batches."""
    indices = (
        LocalRun(plan, backend).scores(keys) if plan.layout.rows == 1 else batch_scores(plan, keys, backend)
    )
    return indices[:, 0].astype(int).tolist()


def assert_decisions(backend, plan, bits=32):
    assert decided(plan(banded([3, -2], [-2, 0.5], bits=bits)), keys_for(2, bits), backend) == [2, 0]
    assert decided(plan(labelled([[0, 2, 2], [1, 0, 3]], bits=bits)), keys_for(2, bits), backend) == [1, 2]
