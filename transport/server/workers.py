"""The threads that compute, behind a bounded queue.

A second round has threads of its own, so a query that has begun neither waits behind new ones nor is refused.
"""

import logging
import math
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor

from silentwood.circuits.watch import AbandonedError
from silentwood.parties.errors import RefusedError
from silentwood.parties.server.party import Work
from silentwood.transport.logs import log
from silentwood.transport.server.limits import Limits
from silentwood.transport.server.metrics import Metrics

_PADDING_SHARE = {"query": 1.0, "reply": 0.1}


class Workers:
    def __init__(self, limits: Limits, metrics: Metrics) -> None:
        self._pad_to = limits.pad_to or 0.0
        self._metrics = metrics
        self._places = threading.Semaphore(limits.workers + limits.queue)
        self._first = ThreadPoolExecutor(limits.workers, "silentwood-first")
        self._second = ThreadPoolExecutor(limits.workers, "silentwood-second")
        self._closed = threading.Event()

    def submit(self, work: Work) -> Future[list[bytes]]:
        if work.body == "reply":
            return self._second.submit(self._run, work)
        if not self._places.acquire(blocking=False):
            raise RefusedError("busy", "its queue is full")
        self._metrics.pending.inc()
        future = self._first.submit(self._run, work)
        future.add_done_callback(self._leave)
        return future

    def close(self) -> None:
        """Drop what is queued, and wait for what runs."""
        self._closed.set()
        self._first.shutdown(cancel_futures=True)
        self._second.shutdown(cancel_futures=True)

    def _leave(self, _: object) -> None:
        self._metrics.pending.dec()
        self._places.release()

    def _run(self, work: Work) -> list[bytes]:
        start = time.monotonic()
        try:
            messages = work.run()
        except AbandonedError:
            # Or a client could cancel its query to learn, from the queue, how far it had come.
            self._pad(work.body, time.monotonic() - start)
            raise
        self._pad(work.body, time.monotonic() - start)
        return messages

    def _pad(self, body: str, spent: float) -> None:
        """The worker itself waits. Were it freed, time in the queue would show the true time instead."""
        padding = self._pad_to * _PADDING_SHARE.get(body, 0)
        if not padding:
            return
        if spent > padding:
            self._metrics.overruns.inc()
            log(logging.WARNING, "padding overrun", step=body, seconds=round(spent, 3), padding=padding)
        self._closed.wait(math.ceil(spent / padding) * padding - spent)
