"""Structured logs: an event's name and its fields. No caller passes a key, a token, a feature or a score."""

import json
import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

_FIRST_WORD_SECONDS = 2.0
_NEXT_WORD_SECONDS = 15.0

logger = logging.getLogger("silentwood")
logger.addHandler(logging.NullHandler())


def log(level: int, event: str, *, error: BaseException | None = None, **fields: object) -> None:
    logger.log(level, "%s %s", event, fields, exc_info=error, extra={"event": event, "fields": fields})


@contextmanager
def announced(event: str, **fields: object) -> Iterator[None]:
    """Log a step that proves slow, and again for as long as it lasts."""
    start, over = time.monotonic(), threading.Event()

    def speak() -> None:
        pause = _FIRST_WORD_SECONDS
        while not over.wait(pause):
            log(logging.INFO, event, error=None, **fields, seconds=round(time.monotonic() - start))
            pause = _NEXT_WORD_SECONDS

    speaker = threading.Thread(target=speak, name="silentwood-announcer", daemon=True)
    speaker.start()
    try:
        yield
    finally:
        over.set()
        speaker.join()


def quieten_grpc() -> None:
    """For commands, before their first connection: gRPC would add a line to stderr for each bad handshake."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")


class JsonLines(logging.Formatter):
    """One JSON object a line."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": getattr(record, "event", None) or record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["error"] = self.formatException(record.exc_info)
        return json.dumps(line)
