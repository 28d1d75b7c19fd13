"""Which processes another has started, and whether they have ended. Linux only."""

import time
from pathlib import Path


def _parent(pid):
    """None once the process has gone."""
    try:
        state, parent = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[:2]
    except OSError:
        return None
    return None if state == "Z" else int(parent)


def descendants(pid):
    parents = {int(entry.name): _parent(entry.name) for entry in Path("/proc").glob("[0-9]*")}
    found, newest = set(), {pid}
    while newest := {child for child, parent in parents.items() if parent in newest}:
        found |= newest
    return found


def wait_until_gone(pids, seconds=60):
    deadline = time.monotonic() + seconds
    while alive := [pid for pid in pids if _parent(pid) is not None]:
        assert time.monotonic() < deadline, f"still running: {alive}"
        time.sleep(0.05)
