"""One deciding round on ciphertexts: linear forms in what the client sent, each sanitised as it leaves.

The forms do not depend on what the client sends. So a round is set up as soon as the one before it ends, and
for a single row a spare thread draws the forms and the sanitisers while the client works.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from silentwood.circuits.decisions.forms import Forms
from silentwood.circuits.decisions.packing import BatchPacking, Packing, RowPacking
from silentwood.circuits.watch import Watch
from silentwood.fhe import randomness
from silentwood.fhe.interfaces import AnyEvaluator, Values, Weights

# Draws all the outputs of one group, for some of the rows.
Drawer = Callable[[int, slice], Iterable[Forms]]
# Gives a round's answer to what the client sent, once.
Answerer = Callable[[Sequence[bytes], Watch], list[bytes]]

# So many of a row's answers have their sanitisers drawn while the client works. Each holds 0.4 MB until then.
_EARLY_ANSWERS = 8


def answerer(packing: Packing, evaluator: AnyEvaluator, keys: Any, draw: Drawer, declared: int) -> Answerer:
    """Of a batch, only the first `declared` rows are answered."""
    if isinstance(packing, RowPacking):
        return _RowAnswerer(packing, evaluator, keys, draw)
    assert isinstance(packing, BatchPacking)
    return partial(_answer_batch, packing, evaluator, keys, draw, declared)


def evaluated(evaluator: AnyEvaluator, inputs: Sequence[Any], factors: Values, constants: Values) -> Any:
    """One answer, yet to be released, from a plaintext of factors for each input."""
    (total,) = evaluator.dot(inputs, Weights.from_dense(factors[np.newaxis]))
    return evaluator.add_plain(total, constants)


def _shares(constants: Values, count: int, modulus: int) -> Values:
    """Each constant as `count` uniform values that add up to it, so that no slot shows its own product."""
    shares = randomness.below(modulus, constants.size * count).reshape(*constants.shape, count)
    shares[..., 0] += constants - shares.sum(axis=-1)
    return shares


class _RowAnswerer:
    def __init__(self, packing: RowPacking, evaluator: AnyEvaluator, keys: Any, draw: Drawer) -> None:
        self._packing, self._evaluator, self._keys = packing, evaluator, keys
        self._plaintexts = evaluator.ahead(partial(self._draw, draw))
        self._releasers = [evaluator.releaser(keys) for _ in range(min(packing.answered, _EARLY_ANSWERS))]

    def _draw(self, draw: Drawer) -> tuple[Values, Values]:
        """The factors and the constants of each answer."""
        packing = self._packing
        groups = [list(draw(group, slice(1))) for group in range(packing.groups)]
        factors = np.stack(
            [np.concatenate([forms.factors[..., 0] for forms in group]) for group in groups], 1
        )
        constants = np.hstack([np.concatenate([forms.constants for forms in group]) for group in groups])
        shares = _shares(constants, packing.inputs, packing.ring.plain_modulus)
        return packing.slots(factors), packing.slots(shares)

    def __call__(self, sent: Sequence[bytes], watch: Watch) -> list[bytes]:
        evaluator = self._evaluator
        inputs = [evaluator.load(sent[0])]
        factors, constants = self._plaintexts()

        def answer(index: int) -> bytes:
            watch.check()
            total = evaluated(evaluator, inputs, factors[index : index + 1], constants[index])
            if index < len(self._releasers):
                return self._releasers[index](total)
            return evaluator.release(total, self._keys)

        return evaluator.each(answer, range(len(factors)))


def _answer_batch(
    packing: BatchPacking,
    evaluator: AnyEvaluator,
    keys: Any,
    draw: Drawer,
    declared: int,
    sent: Sequence[bytes],
    watch: Watch,
) -> list[bytes]:
    def answer(inputs: Sequence[Any], forms: Forms, index: int) -> bytes:
        watch.check()
        return evaluator.release(
            evaluated(evaluator, inputs, forms.factors[index], forms.constants[index]), keys
        )

    def covered(row: int, forms: Forms) -> Forms:
        """A piece's forms, with uniform constants for the rows that were not declared."""
        shown = forms.constants[:, : max(0, declared - row)]
        return Forms(forms.factors, randomness.padded(shown, packing.width, packing.ring.plain_modulus))

    answers: list[bytes] = []
    unread = iter(range(packing.sent))
    try:
        for part in packing.parts:
            inputs = evaluator.each(evaluator.load, [sent[next(unread)] for _ in range(packing.inputs)])
            drawn = (
                map(partial(covered, row), draw(group, slice(row, row + packing.width)))
                for group, row in part
            )
            for pieces in zip(*drawn, strict=True):
                forms = Forms(*map(packing.filled, zip(*pieces, strict=True)))
                answers += evaluator.each(partial(answer, inputs, forms), range(len(forms.constants)))
    finally:
        evaluator.rest()
    return answers
