"""The waits that a script works out, which no run on a few cores could be trusted to show."""

import numpy as np
import pytest

from silentwood.fhe.backends.rns.cpu import operations
from silentwood.fhe.backends.rns.cpu.device import CpuKernels
from silentwood.fhe.backends.rns.cpu.script import Script
from silentwood.fhe.backends.rns.cpu.steps import WAIT
from silentwood.fhe.backends.rns.cpu.team import Team
from silentwood.fhe.backends.rns.ring import Ring
from support.rings import INSECURE_PATHS


def steps(words):
    while words:
        yield words[: 2 + 2 * words[1]]
        words = words[2 + 2 * words[1] :]


def shuffled(script, rng):
    """The same tasks for one thread, in a random order that honours the waits and nothing else."""
    waits = [{step[3] for step in steps(task) if step[0] == WAIT} for task in script.tasks]
    assert all(earlier < task for task, needed in enumerate(waits) for earlier in needed)
    order, urgency = [], rng.random(len(waits)) + np.arange(len(waits)) * rng.random()
    while ready := [task for task, needed in enumerate(waits) if task not in order and needed <= set(order)]:
        order.append(max(ready, key=urgency.__getitem__))
    assert order != sorted(order)
    other = Script(script.ring, 0)
    other.work_rows = script.work_rows
    other.tasks = [
        [word for step in steps(script.tasks[task]) if step[0] != WAIT for word in step] for task in order
    ]
    return other


OPERATIONS = {
    operations.multiply: lambda kernels, a, b, key: kernels.multiply(a, [b, a], key, b, drop=True),
    operations.switch_key: lambda kernels, a, b, key: [kernels.horner(a, 3, key, [b, None, a, None, b])],
    operations.convert: lambda kernels, a, b, key: [
        kernels.convert(a, kernels.division(range(1, 3), range(1)), b)
    ],
}


@pytest.mark.parametrize("write", OPERATIONS)
def test_any_order_that_honours_the_waits_gives_the_same_residues(write):
    kernels, rng, top = (
        CpuKernels(Ring(INSECURE_PATHS), Team(1)),
        np.random.default_rng(0),
        INSECURE_PATHS.top,
    )
    written = kernels._script

    def residues(arrays):
        return [kernels.inverse(out) for out in OPERATIONS[write](kernels, *arrays)]

    for _ in range(10):
        # New operands each time, or a step that ran too early would find its answer left in working memory.
        shapes = (2, 3), (2, 3), (2 * top, top + 1)
        arrays = [
            kernels.adopt(rng.integers(1 << 50, size=(*shape, 256)), range(shape[1])) for shape in shapes
        ]
        kernels._script = lambda *key: shuffled(written(*key), rng) if key[0] is write else written(*key)
        reordered = residues(arrays)
        kernels._script = written
        np.testing.assert_array_equal(reordered, residues(arrays))
