"""What a network should do to traffic, and when each piece of it is then due at the far end."""

import math
import random
from dataclasses import dataclass

from silentwood.errors import InputError

MTU = 1500
_LONGEST_RTT_MS = 5000
_SHORTEST_QUEUE = 0.05


@dataclass(frozen=True)
class NetworkConditions:
    """Both directions are alike. Each has half of the RTT and of the jitter, and all of the loss.

    Jitter is uniform, so a round trip takes `rtt_ms` ± `jitter_ms`. A bandwidth of None sets no limit.
    """

    rtt_ms: float = 0.0
    bandwidth_mbit: float | None = None
    jitter_ms: float = 0.0
    loss_percent: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.rtt_ms <= _LONGEST_RTT_MS:
            raise InputError(f"an RTT must be from 0 to {_LONGEST_RTT_MS} ms, not {self.rtt_ms:g}")
        if self.bandwidth_mbit is not None and not 0 < self.bandwidth_mbit < math.inf:
            raise InputError(f"the bandwidth must be above 0 Mbit/s, not {self.bandwidth_mbit:g}")
        if not 0 <= self.jitter_ms <= self.rtt_ms:
            raise InputError(f"jitter must be from 0 to the RTT, {self.rtt_ms:g} ms, not {self.jitter_ms:g}")
        if not 0 <= self.loss_percent <= 50:
            raise InputError(f"loss must be from 0 to 50 percent, not {self.loss_percent:g}")

    @property
    def bytes_per_second(self) -> float:
        return math.inf if self.bandwidth_mbit is None else self.bandwidth_mbit * 1e6 / 8

    @property
    def queue_seconds(self) -> float:
        """How much traffic may wait at the bottleneck: one RTT's worth, as routers are sized."""
        return max(self.rtt_ms / 1000, _SHORTEST_QUEUE)


class Direction:
    """One way along a network: a bottleneck, then a delay. Nothing overtakes what was sent before it."""

    def __init__(self, conditions: NetworkConditions, chance: random.Random | None = None) -> None:
        self.conditions = conditions
        self._chance = chance or random.Random()
        self._free_at = -math.inf
        self._last_due = -math.inf

    def drops(self, now: float) -> bool:
        """Whether a packet sent at `now` is lost, by chance or to a full queue."""
        if self._free_at - now > self.conditions.queue_seconds:
            return True
        return self._chance.random() * 100 < self.conditions.loss_percent

    def due(self, now: float, size: int) -> float:
        """When `size` bytes sent at `now` have arrived."""
        conditions = self.conditions
        self._free_at = max(self._free_at, now) + size / conditions.bytes_per_second
        delay_ms = (conditions.rtt_ms + conditions.jitter_ms * self._chance.uniform(-1, 1)) / 2
        self._last_due = max(self._last_due, self._free_at + delay_ms / 1000)
        return self._last_due
