"""Signals that end a command at once, even where it is the first process of a container.

Linux gives that process, PID 1, only the signals for which it has a handler. It drops any other.
"""

import os
import signal


def end_at_once_on(*numbers: int) -> None:
    """What these signals do by default. PID 1 exits with the status that a shell would report."""
    for number in numbers:
        signal.signal(number, _exit if os.getpid() == 1 else signal.SIG_DFL)


def prepare(command: str) -> None:
    """Before anything slow is imported. A signal that is ignored, as under `nohup`, stays so."""
    hangup = getattr(signal, "SIGHUP", None)
    if hangup and command == "serve":
        # Until the command takes it over: no file has been read yet, so there is nothing to reload.
        signal.signal(hangup, signal.SIG_IGN)
    if hangup and os.getpid() == 1:
        for number in (signal.SIGTERM, hangup):
            if signal.getsignal(number) == signal.SIG_DFL:
                end_at_once_on(number)


def _exit(number: int, _: object) -> None:
    os._exit(128 + number)
