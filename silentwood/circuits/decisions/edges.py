"""A forest made to decide: its leaves become whole numbers, and all that follows its scores becomes edges.

The link, and any threshold, calibration or transform, is run here on the owner's machine, in a search for the
scores at which the label changes. So none of it is published, and nor is the fixed-point scale.

The scale is the one at which the model would be scored, so that a label is the very one that its scores would
give. It is coarser only where a score could be further from an edge than a test can `REACH`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.decisions.digits import REACH
from silentwood.circuits.scores import choose_scale, to_fixed
from silentwood.errors import ModelError
from silentwood.fhe.interfaces import Values
from silentwood.fhe.parameters import PACKED_SCORES
from silentwood.forest import links
from silentwood.forest.decisions import Bands, Grading, band_grading, label_grading
from silentwood.forest.model import LEAF, Forest
from silentwood.text import listed

# A formula is shown to be monotone piece by piece. Each point at which it changes form costs about 80 tries.
_MOST_TRIES = 1000
# The scores at which to look for the ends of a formula's domain.
_SAMPLES = 1025
_NOT_MONOTONE = (
    "the model cannot decide: over the scores that its trees can reach, its answer could not be shown "
    "only to rise or only to fall with the score (a square, for one, turns back below 0); "
    "serve its scores"
)


class _Whole:
    """A forest's scores times a matrix of `weights`, (its own, the new), in units of 2^-bits.

    Each new score is from `low` to `high`, and rounding has moved it by at most `error`.
    """

    def __init__(self, forest: Forest, weights: Values, bits: int) -> None:
        self.weights, self.bits = weights, bits
        self.low, self.high = np.zeros((2, weights.shape[1]), dtype=np.int64)
        self._errors = np.zeros(weights.shape[1])
        base = self._add(forest.base[np.newaxis], weights)[0]
        trees = []
        for tree in forest.trees:
            own, is_leaf = weights[tree.output : tree.output + tree.values.shape[1]], tree.feature == LEAF
            if len(scores := np.flatnonzero(own.any(axis=0))):
                values = np.zeros((len(is_leaf), len(scores)))
                values[is_leaf] = self._add(tree.values[is_leaf], own)[:, scores]
                trees.append(replace(tree, values=values, output=int(scores[0])))
        self.forest = replace(forest, trees=tuple(trees), base=base.astype(np.float64))

    def _add(self, leaves: links.Scores, weights: Values) -> Values:
        """Each leaf is rounded before it is weighted, as it would be if the model were scored."""
        rounded = to_fixed(leaves, self.bits)
        whole: Values = rounded @ weights
        self.low += whole.min(axis=0)
        self.high += whole.max(axis=0)
        self._errors += np.abs((rounded - np.ldexp(leaves, self.bits)) @ weights).max(axis=0)
        return whole

    @property
    def error(self) -> float:
        return float(self._errors.max())


def deciding(forest: Forest, bands: Bands | None) -> Forest:
    """The forest that answers with a band, or if there are none with its label. Raises `ModelError`."""
    schema, scoring_bits = forest.schema, choose_scale(forest, PACKED_SCORES.plain_modulus)
    grading = band_grading(schema, bands) if bands else label_grading(schema)
    weights = np.array(grading.weights)[:, np.newaxis] if grading else np.eye(schema.outputs, dtype=np.int64)
    notes: list[str] = []
    for bits in count(scoring_bits, -1):
        whole = _Whole(forest, weights, bits)
        margin = _band_margin(forest, whole) if bands else _slack(forest, whole, scoring_bits)
        if grading:
            whole, edges, notes = _graded(forest, grading, whole, margin)
            reach = max(whole.high[0] - edges[0], edges[-1] - whole.low[0])
        else:
            lead = int(whole.high.max() - whole.low.min())
            edges = [min(lead, _units(links.tie(schema), bits) + margin)]
            reach = lead + edges[0]
        if reach < REACH:
            break
    link, labels = ("band", grading.labels) if grading else ("winner", schema.classes)
    return replace(
        whole.forest,
        schema=replace(schema, outputs=1, link=link, link_scale=1.0, classes=labels, formula=None),
        edges=tuple(edges),
        wide=forest.wide and deciding(forest.wide, bands),
        notes=(*forest.notes, *notes),
    )


def _units(size: float, bits: int) -> int:
    """A margin as a whole number. It need be no wider than all scores together."""
    return min(math.floor(math.ldexp(size, bits)), 8 * REACH)


def _band_margin(forest: Forest, whole: _Whole) -> int:
    """What keeps a value on an edge in the lower band, however its leaves were rounded."""
    tie = _units(links.TIE, whole.bits) if forest.schema.classes else 0
    return max(tie, math.ceil(whole.error) + 1 if whole.error else 0)


def _slack(forest: Forest, whole: _Whole, scoring_bits: int) -> int:
    """What a label's margin for ties gains at a coarser scale, to take in as many roundings as before."""
    schema = forest.schema
    if whole.bits == scoring_bits or schema.formula:
        return 0
    slack = min(math.ceil(2 * whole.error), _units(links.tie(schema), scoring_bits))
    return -slack if schema.outputs == 1 and links.boundary(schema) < 0 else slack


def _graded(
    forest: Forest, grading: Grading, whole: _Whole, margin: int
) -> tuple[_Whole, list[int], list[str]]:
    """The one score, turned so that the label's index rises with it; its edges; and notes for the owner."""
    bits, notes = whole.bits, []

    def index(scores: Values) -> links.Scores:
        return grading.index(np.ldexp(scores.astype(np.float64), -bits))

    # An edge just outside the scores may come among them with its margin.
    low, high = int(whole.low[0]) - abs(margin) - 1, int(whole.high[0]) + abs(margin) + 1
    first, last = _predicted(index, low, high)
    if first > whole.low[0] or last < whole.high[0]:
        notes.append("the model predicts nothing at its most extreme scores, which get the nearest band")
    indices = index(np.array([first, *_piece_ends(grading, first, last, bits)]))
    sign = -1 if indices[-1] < indices[0] else 1
    if not (sign * np.diff(indices) >= 0).all():
        raise ModelError(_NOT_MONOTONE)
    if sign < 0:
        whole, low, high = _Whole(forest, -whole.weights, bits), -high, -low
    wanted = np.arange(1, len(grading.labels))
    edges = _last(
        lambda scores: index(np.clip(sign * scores, first, last)) < wanted, low - 1, high, len(wanted)
    )
    bounds = np.clip([low, *(edges + margin), high], whole.low[0] - 1, whole.high[0])
    if never := [grading.labels[at] for at in np.flatnonzero(np.diff(bounds) == 0)]:
        notes.append(f"no score that the trees can reach gives {listed(never)}")
    return whole, bounds[1:-1].tolist(), notes


def _last(holds: Callable[[Values], NDArray[np.bool_]], start: int, end: int, searches: int = 1) -> Values:
    """For each of some conditions, the last score up to `end` at which it holds, or else `start`."""
    low, high = np.full(searches, start), np.full(searches, end)
    while (unsettled := low < high).any():
        middle = (low + high + 1) // 2
        held = holds(middle) | ~unsettled
        low, high = np.where(held, middle, low), np.where(held, high, middle - 1)
    return low


def _predicted(index: Callable[[Values], links.Scores], low: int, high: int) -> tuple[int, int]:
    """The first and the last score that have a prediction. A formula's domain may end there."""
    tried = np.linspace(low, high, _SAMPLES).astype(np.int64)
    known = tried[~np.isnan(index(tried))].tolist()
    if not known:
        raise ModelError("the model cannot decide: it predicts nothing for the scores that its trees reach")
    below, above = tried[tried <= known[0]][-2:][0], tried[tried >= known[-1]][:2][-1]
    (first,) = -_last(lambda scores: ~np.isnan(index(-scores)), -known[0], -below)
    (last,) = _last(lambda scores: ~np.isnan(index(scores)), known[-1], above)
    return int(first), int(last)


def _piece_ends(grading: Grading, low: int, high: int, bits: int) -> Iterator[int]:
    """Where each stretch of scores ends, in order, within which the index only rises or only falls.

    So a formula may turn, as a square does at 0, if it crosses no edge on the way back.
    """
    pending = [(low, high)]
    for _ in range(_MOST_TRIES):
        start, end = pending.pop()
        if end - start <= 1 or grading.is_monotone(math.ldexp(start, -bits), math.ldexp(end, -bits)):
            yield end
        else:
            pending += [((start + end) // 2, end), (start, (start + end) // 2)]
        if not pending:
            return
    raise ModelError(_NOT_MONOTONE)
