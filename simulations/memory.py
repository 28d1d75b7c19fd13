"""Other processes' resident memory. Only Linux tells."""

from contextlib import suppress
from pathlib import Path

# PF_FORKNOEXEC, among the flags in /proc/PID/stat.
_BEFORE_EXEC = 0x40


def resident(pid: int, peak: bool = False) -> int | None:
    """Bytes, now or at their highest."""
    with suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_bytes().splitlines():
            if line.startswith(b"VmHWM:" if peak else b"VmRSS:"):
                return int(line.split()[1]) * 1024
    return None


def family_peak(pid: int) -> int:
    """The peaks of a process and of all its living descendants, summed. A shared page counts for each.

    A child that has not yet begun its own program is left out, since it shows its parent's memory.
    """
    parents, starting = {}, set()
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            fields = (entry / "stat").read_bytes().rpartition(b")")[2].split()
            parents[int(entry.name)] = int(fields[1])
            if int(fields[6]) & _BEFORE_EXEC:
                starting.add(int(entry.name))
    total, generation = 0, {pid}
    while generation:
        total += sum(resident(member, peak=True) or 0 for member in generation - starting)
        generation = {child for child, parent in parents.items() if parent in generation}
    return total
