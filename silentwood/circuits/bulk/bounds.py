"""How the owner's bound on memory is shared among threads, plans, and the ciphertexts that wait.

A quarter is for the threads. From the rest, a plan first sets aside what it needs besides ciphertexts:

- its steps, and as much again for each other plan of the model that a server may hold;
- its batch's record of when each step is needed;
- the work of planning, since another plan may be made while that batch runs.

The ciphertexts get what is left. Plans are made one at a time, and so are batches.
"""

from collections import Counter
from dataclasses import dataclass

from silentwood.circuits.bulk.store import Quotas, level_bytes
from silentwood.errors import ModelError
from silentwood.fhe.backends.root_noise import SAMPLE_BYTES
from silentwood.fhe.backends.step_table import NEVER, StepTable
from silentwood.fhe.parameters import Parameters
from silentwood.forest.model import Forest

# What a thread holds outside the store, in ciphertexts at the top level: its operands, and its work.
_THREAD_CIPHERTEXTS = 24
# The store's entry for a ciphertext that waits.
_ENTRY_BYTES = 512
# For each step, the arrays in which the ciphertexts that wait are counted.
_COUNTING_BYTES = 48
# To rehearse the rounds takes two copies of a plaintext for each output, and of so many more.
_SPARE_PLAINTEXTS = 8
# A plan at 64 bits is counted as so many at 32.
_WIDE_PLANS = 3


def thread_bytes(ring: Parameters) -> int:
    return _THREAD_CIPHERTEXTS * level_bytes(ring.degree, ring.top)


def plans_held(forest: Forest) -> int:
    """A server may hold a short and a full plan, at each width that it offers."""
    return 2 * (1 + _WIDE_PLANS if forest.wide else 2 if forest.schema.bits == 64 else 1)


@dataclass(frozen=True)
class Bounds:
    """The owner's bounds, for a server that may hold so many `plans` of this ring, with so many `outputs`."""

    ring: Parameters
    memory_bytes: int
    disk_bytes: int
    plans: int
    outputs: int

    @property
    def most_threads(self) -> int:
        return self.memory_bytes // 4 // thread_bytes(self.ring)

    @property
    def room(self) -> int:
        """For all but the threads."""
        return self.memory_bytes * 3 // 4

    def spare(self, steps: StepTable) -> int:
        """The room that is left for planning, beside the plans so far."""
        return self.room - self.plans * steps.nbytes

    def set_aside(self, steps: StepTable, peaks: Counter[int], run_bytes: int) -> int:
        """Planning holds a run of trees, of at most `run_bytes`, and later the samples of its noise."""
        uses = 8 * len(steps) + 4 * steps.term_count
        estimating = uses + _COUNTING_BYTES * len(steps) + SAMPLE_BYTES * peaks.total()
        estimating += (self.outputs + _SPARE_PLAINTEXTS) * 16 * self.ring.degree
        return self.plans * steps.nbytes + uses + _ENTRY_BYTES * peaks.total() + max(run_bytes, estimating)

    def quotas(self, steps: StepTable, peaks: Counter[int], run_bytes: int) -> Quotas:
        """They may pass the disk's bound. Raises `ModelError` if they would have no memory at all."""
        left = self.room - self.set_aside(steps, peaks, run_bytes)
        if left < 0:
            raise self.too_large()
        if steps.term_count > NEVER // 2:
            raise ModelError(f"a batch of this model would have over {NEVER // 2:,} terms: use fewer trees")
        return Quotas.share(peaks, self.ring.degree, left)

    def too_large(self) -> ModelError:
        return ModelError(
            f"the plan of a batch does not fit in {self.memory_bytes >> 20} MiB of memory: raise its bound"
        )
