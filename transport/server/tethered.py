"""A program that runs the command line until its stdin closes, and so ends even if its parent is killed.

It is run by its path, perhaps under another release, so it imports nothing of ours but the command line.
"""

import os
import runpy
import signal
import threading


def stop_with_parent() -> None:
    # On Windows a library that inspects stdin as it loads, as NumPy's do, waits for any read that is under
    # way there. So the pipe moves to a descriptor that nothing else knows of.
    pipe = os.dup(0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)

    def wait() -> None:
        os.read(pipe, 1)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=wait, daemon=True).start()


if __name__ == "__main__":
    stop_with_parent()
    runpy.run_module("silentwood", run_name="__main__")
