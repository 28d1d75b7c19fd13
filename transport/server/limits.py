"""The bounds on a server's streams, queue and patience."""

from dataclasses import dataclass

from silentwood.transport.checks import check_count, check_seconds

DRAIN_SECONDS = 30.0
MAX_STREAMS = 128
STREAM_MEMORY = 512 << 20


@dataclass(frozen=True)
class Limits:
    """`workers` evaluate at once and `queue` more wait. Streams that wait for their client are in neither.

    A client has `reply_timeout` seconds where it must compute before it sends, and `idle_timeout` for every
    other message, sent or received. `pad_to` stretches each first round, and a tenth of it each later one.
    """

    workers: int = 2
    queue: int = 64
    max_streams: int | None = None
    idle_timeout: float = 30.0
    reply_timeout: float = 120.0
    pad_to: float | None = None

    def __post_init__(self) -> None:
        check_count("workers", self.workers)
        check_count("the queue's length", self.queue, 0)
        check_count("the number of streams", self.max_streams)
        check_seconds("the idle timeout", self.idle_timeout)
        check_seconds("the reply timeout", self.reply_timeout)
        check_seconds("the padding", self.pad_to)

    def streams(self, query_bytes: int) -> int:
        """By default, as many as keep the queries in transit within `STREAM_MEMORY`."""
        return self.max_streams or max(4, min(MAX_STREAMS, STREAM_MEMORY // query_bytes))
