"""A client that follows the section on decisions of docs/wire-format.md gets its label."""

from itertools import combinations

import numpy as np
import pytest

from support.decisions import banded, batch_plan, keys_for, labelled, row_plan
from support.local import LocalRun

SLOTS = 256


def flags(points, modulus):
    first, rest = np.divmod(points % modulus, -(-modulus // 5))
    digits = [rest // 4**place % 4 for place in reversed(range(19))]
    return np.array([first == v for v in (1, 2, 3, 4)] + [digit == v for digit in digits for v in (1, 2, 3)])


class Reader:
    """Our own layout serves for the first two rounds, which the page specifies apart."""

    def __init__(self, plan, rows):
        self.run, self.state, self.number, scoring = LocalRun(plan), None, 0, plan.layout.scoring
        self.masked = np.reshape(
            self.ask(scoring.respond(0, self.ask(scoring.encode(rows)))), (-1, scoring.rows)
        )
        self.modulus = scoring.key_plans[1].parameters.plain_modulus

    def ask(self, plaintexts):
        run, number, keyring = self.run, self.number, self.run.keyrings[self.number]
        sent = [keyring.encrypt(np.array(values, dtype=np.int64)) for values in plaintexts]
        answers, self.state = run.program.answer(number, run.keys, self.state, sent, run.watch)
        self.number += 1
        return list(
            map(keyring.decrypt_scalar if run.layout.rounds[number].scalar else keyring.decrypt, answers)
        )

    def decide(self, inputs, outputs):
        """From (G, I, rows) to (G, O, rows)."""
        groups, count, rows = np.shape(inputs)
        if rows > 1:
            return np.reshape(self.ask(np.reshape(inputs, (-1, SLOTS))), (groups, outputs, rows))
        copies, slots = min(outputs, SLOTS // (groups * count)), np.zeros(SLOTS)
        for c, g, i in np.ndindex(copies, groups, count):
            slots[(c * groups + g) * count + i] = inputs[g][i][0]
        answers, sums = self.ask([slots]), np.zeros((groups, outputs, 1), dtype=np.int64)
        assert len(answers) == -(-outputs // copies)
        for g, output in np.ndindex(groups, outputs):
            k, c = divmod(output, copies)
            sums[g, output] = answers[k][(c * groups + g) * count :][:count].sum() % 65537
        return sums


def rows_for(plan):
    return keys_for(2)[1] if plan is row_plan else keys_for(2)[1:]


@pytest.mark.parametrize("plan", [row_plan, batch_plan])
def test_the_page_suffices_for_a_band(plan):
    reader = Reader(plan(banded([0, 2.5], [1, 2, 3])), rows_for(plan))
    (outputs,) = reader.decide([flags(reader.masked[0], reader.modulus)], 60)
    assert (outputs[:, 0].reshape(3, 20) == 0).any(axis=1).sum() == 2


@pytest.mark.parametrize("plan", [row_plan, batch_plan])
def test_the_page_suffices_for_a_winner(plan):
    reader, pairs = (
        Reader(plan(labelled([[3, 0, 0], [0, 2, 1]])), rows_for(plan)),
        list(combinations(range(3), 2)),
    )
    answers = reader.decide(
        [flags(reader.masked[j] - reader.masked[i], reader.modulus) for i, j in pairs], 40
    )
    outcomes = dict(zip(pairs, ((answers[:, :20] == 0) * answers[:, 20:]).sum(axis=1), strict=True))
    sums = [sum(outcomes[i, j] for j in range(i + 1, 3)) % 3 for i in range(2)]
    (outputs,) = reader.decide([[total == v for total in sums for v in range(3)]], 3)
    assert (outputs[:, 0] == 0).tolist() == [False, True, False]
