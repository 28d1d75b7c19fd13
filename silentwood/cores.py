"""How many cores this process may keep busy.

Linux can hold a process to some cores, which is its affinity. It can also ration their time, as Docker's
`--cpus` and systemd's `CPUQuota` do. Such a quota is set on a control group, which is a folder in a mounted
tree, and it binds all the groups below it. So we find the process's own folder and read every one above it.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
# The files that hold a quota and its period, by the kind of tree: version 1, and version 2.
_QUOTA_FILES = {"cgroup": ("cpu.cfs_quota_us", "cpu.cfs_period_us"), "cgroup2": ("cpu.max",)}


def usable_cores() -> int:
    """At least 1. A quota of part of a core counts as a whole one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        for kind, folder in _groups():
            # A group with no quota lacks the files, or holds "max" or -1.
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in _QUOTA_FILES[kind])
                quota, period = map(int, text.split())
                if quota > 0 and period > 0:
                    cores = min(cores, -(-quota // period))
    return cores


def _groups() -> Iterator[tuple[str, Path]]:
    """The process's own control groups for processor time, and all that can be seen above them."""
    own = {}
    for line in _lines("cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines("mountinfo"):
        mount, _, system = line.partition(" - ")
        kind, options = system.partition(" ")[0], system.rpartition(" ")[2].split(",")
        if kind in own and (kind == "cgroup2" or "cpu" in options):
            # A container is often shown only the part of the tree from its own group down.
            top, place = map(_unescaped, mount.split(" ")[3:5])
            below = own[kind].relative_to(top) if own[kind].is_relative_to(top) else PurePosixPath()
            if ".." not in below.parts:
                yield from ((kind, Path(place, group)) for group in (below, *below.parents))


def _lines(name: str) -> list[str]:
    return os.fsdecode((_PROCESS / name).read_bytes()).strip().split("\n")


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), field)
