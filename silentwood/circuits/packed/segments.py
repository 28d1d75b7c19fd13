"""Trees dealt out to blocks, and to the segments of each."""

from collections import deque
from collections.abc import Iterable, Iterator

from silentwood.circuits.bcc import Distribution
from silentwood.circuits.paths import PathSet
from silentwood.errors import ModelError

# The trees of each segment of a block.
Segments = list[list[PathSet]]


def _dealt(trees: Iterable[PathSet], distribution: Distribution) -> tuple[Segments, list[PathSet]]:
    """The largest trees go first, each to the emptiest segment. Also gives what is left over."""
    segments: Segments = [[] for _ in range(distribution.segments)]
    rooms = [distribution.path_room] * distribution.segments
    left = []
    for tree in sorted(trees, key=lambda tree: -tree.false_paths):
        rest: PathSet | None = tree
        while rest is not None:
            room = max(rooms)
            if rest.false_paths <= room:
                part, rest = rest, None
            elif (parts := rest.split(room)) and (
                # A piece must be worth the paths that it adds, unless no piece would ever be.
                2 * (rest.false_paths - parts[1].false_paths) > parts[0].false_paths
                or room == distribution.path_room
            ):
                part, rest = parts
            else:
                left.append(rest)
                break
            index = rooms.index(room)
            segments[index].append(part)
            rooms[index] = room - part.false_paths if len(segments[index]) < distribution.tree_room else -1
    return segments, left


def deal(trees: Iterable[PathSet], distribution: Distribution) -> Iterator[Segments]:
    """Blocks that hold the trees, split where they must be. There is always one."""
    queue = deque(trees)
    while True:
        hand: list[PathSet] = []
        room = distribution.slots - distribution.zeros
        while queue and room > 0 and len(hand) < distribution.zeros:
            hand.append(queue.popleft())
            room -= hand[-1].false_paths
        segments, left = _dealt(hand, distribution)
        if left and not any(segments):
            raise ModelError("one path of the model tests more features than a block holds")
        yield segments
        queue.extendleft(reversed(left))
        if not queue:
            return
