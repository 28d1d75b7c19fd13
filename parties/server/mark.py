"""A model's mark: a few bytes that change with its trees or edges, and are the same on every machine."""

import hashlib

import numpy as np

from silentwood.forest.model import LEAF, Forest

MARK_BYTES = 4


def mark_of(forest: Forest) -> bytes:
    """One mark for all the offers of a forest. Whoever has a copy of the model can compute it too."""
    digest = hashlib.sha256(b"silentwood mark 1")
    for form in filter(None, (forest, forest.wide)):
        digest.update(np.asarray(form.base, "<f8").tobytes())
        digest.update(np.asarray(form.edges, "<i8").tobytes())
        for tree in form.trees:
            shape = [len(tree.feature), tree.output, tree.values.shape[1]]
            for numbers in (shape, tree.feature, tree.left, tree.right, tree.flat_cuts.widths):
                digest.update(np.asarray(numbers, "<i8").tobytes())
            digest.update(np.asarray(tree.flat_cuts.cuts, "<u8").tobytes())
            digest.update(np.asarray(tree.values[tree.feature == LEAF], "<f8").tobytes())
    return digest.digest()[:MARK_BYTES]
