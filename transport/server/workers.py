"""The threads that compute, behind a bounded queue.

Later rounds have threads of their own, so a query that has begun neither waits behind new ones nor is
refused. So have batches and planning, so neither takes a worker from single rows.
"""

import logging
import math
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor

from silentwood.parties.errors import RefusedError
from silentwood.parties.server.session import Work
from silentwood.transport.logs import log
from silentwood.transport.server.limits import MAX_STREAMS, Limits
from silentwood.transport.server.metrics import Metrics

_PADDING_SHARE = {"query": 1.0, "reply": 0.1}


class Workers:
    def __init__(self, limits: Limits, metrics: Metrics) -> None:
        self._pad_to = limits.pad_to or 0.0
        self._metrics = metrics
        self._places = threading.Semaphore(limits.workers + limits.queue)
        self._first = ThreadPoolExecutor(limits.workers, "silentwood-first")
        self._later = ThreadPoolExecutor(limits.workers, "silentwood-later")
        # Each batch waits for its turn on a thread. The number of streams bounds them.
        streams = limits.max_streams or MAX_STREAMS
        self.batches = ThreadPoolExecutor(streams, "silentwood-batch")
        self._planners = threading.Semaphore(streams)
        self._closed = threading.Event()

    def submit(self, work: Work, batch: bool) -> Future[list[bytes]]:
        if batch:
            return self.batches.submit(work.run)
        if work.body == "reply":
            return self._later.submit(self._run, work)
        if not self._places.acquire(blocking=False):
            raise RefusedError("busy", "its queue is full")
        self._metrics.pending.inc()
        try:
            future = self._first.submit(self._run, work)
        except RuntimeError:  # No thread could be started.
            self._leave(None)
            raise
        future.add_done_callback(self._leave)
        return future

    def wait_for(self, work: Work) -> Future[object]:
        """Planning cannot be stopped, so its threads are daemons, which do not hold up the process's end."""
        assert work.wait is not None
        if work.body != "plan":
            return self.batches.submit(work.wait)
        if not self._planners.acquire(blocking=False):
            raise RefusedError("busy", "it is still planning")
        future, wait = Future[object](), work.wait
        future.set_running_or_notify_cancel()

        def plan() -> None:
            try:
                future.set_result(wait())
            except Exception as error:
                future.set_exception(error)
            finally:
                self._planners.release()

        try:
            threading.Thread(target=plan, name="silentwood-plan", daemon=True).start()
        except RuntimeError:
            self._planners.release()
            raise
        return future

    def close(self) -> None:
        """Drop what is queued, and wait for what runs."""
        self._closed.set()
        self._first.shutdown(cancel_futures=True)
        self._later.shutdown(cancel_futures=True)
        self.batches.shutdown(cancel_futures=True)

    def _leave(self, _: object) -> None:
        self._metrics.pending.dec()
        self._places.release()

    def _run(self, work: Work) -> list[bytes]:
        start = time.monotonic()
        messages = work.run()
        # A cancelled query too, or its client could learn from the queue how far it had come.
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
