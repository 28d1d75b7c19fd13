"""What a query would take on this machine, from a plan's counts and a second's measurement.

The factors are ratios seen on the benchmarks, so a figure may be out by half either way.
"""

import sys
from dataclasses import dataclass
from typing import Self

from silentwood.cores import usable_cores
from silentwood.fhe.parameters import PACKED_PATHS
from silentwood.parties.terms import Terms

# A server's time over that of its NTTs alone.
_ROW_OVER_FLOOR = 2.0
_BATCH_OVER_FLOOR = 2.8
# What a client encrypts in the time of one of SEAL's rotations.
_BYTES_A_ROTATION = 500_000
# What a server adds to a loaded model before any plan's own memory: gRPC, the kernels and their tables.
_SERVER_BYTES = 200 << 20
# The size of keys as they are loaded, over their size on the wire.
_KEY_GROWTH = 3.5


def resident_bytes() -> int:
    """The most memory that this process has held. With a model loaded, a server holds that too."""
    if sys.platform == "win32":
        return 200 << 20
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@dataclass(frozen=True)
class Machine:
    ntt_seconds: float
    rotation_seconds: float
    threads: int

    @classmethod
    def measure(cls) -> Self:
        from silentwood.simulations import units

        return cls(units.ntt_seconds(), units.rotation_seconds(), usable_cores())

    def server_seconds(self, terms: Terms, figures: dict[str, int]) -> float:
        """Processor time, which the threads share."""
        size = terms.layout.key_plans[0].parameters.degree / PACKED_PATHS.degree
        over_floor = _BATCH_OVER_FLOOR if terms.batch else _ROW_OVER_FLOOR
        return figures["transforms"] * size * self.ntt_seconds * over_floor

    def client_seconds(self, terms: Terms) -> float:
        return terms.query_bytes / _BYTES_A_ROTATION * self.rotation_seconds

    def seconds(self, terms: Terms, figures: dict[str, int]) -> float:
        encrypters = min(self.threads, 2) if terms.batch else 1
        return self.server_seconds(terms, figures) / self.threads + self.client_seconds(terms) / encrypters

    def memory_bytes(self, terms: Terms, figures: dict[str, int]) -> int:
        """What a server needs for this offer and one client, besides the model and the interpreter."""
        keys = int(_KEY_GROWTH * sum(terms.sizes["keys"]))
        # The paper's circuits do not count their memory.
        work = figures.get("memory_bytes", 0) + (self.threads - 1) * figures.get("thread_bytes", 0)
        return keys + work + (0 if terms.batch else _SERVER_BYTES)
