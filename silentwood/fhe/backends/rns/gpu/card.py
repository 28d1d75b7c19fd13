"""One GPU: its memory, its one stream, and the only three ways to reach it. Any thread may use it."""

import math
import threading
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import cuda
from numpy.typing import ArrayLike

from silentwood.fhe.backends.rns.gpu import ntt, plaintexts, polynomials
from silentwood.fhe.backends.rns.gpu.compiling import Kernel, compile_kernel
from silentwood.fhe.backends.rns.gpu.memory import WORD, Arena, Buffer
from silentwood.fhe.interfaces import Values

KERNELS: tuple[Kernel, ...] = (
    ntt.forward,
    ntt.inverse,
    plaintexts.fill,
    plaintexts.scatter,
    plaintexts.products,
    polynomials.linear,
    polynomials.tensor,
    polynomials.convert,
    polynomials.key_products,
    polynomials.key_quotients,
)


@dataclass(frozen=True)
class Geometry:
    """The threads of a block, the most blocks along each axis of a grid, and the size of an NTT's tile."""

    threads: int = 256
    blocks: int = 4096
    tile_bits: int = ntt.TILE_BITS


class Card:
    def __init__(self, size: int, geometry: Geometry) -> None:
        """Compile every kernel, so that no query waits for one, and reserve `size` bytes."""
        # A transform of one row has few blocks by nature, and Numba would say so on a server's stderr.
        warnings.filterwarnings("ignore", message=".*Grid size .* GPU under-utilization")
        self.geometry = geometry
        self._compiled = {kernel: compile_kernel(kernel) for kernel in KERNELS}
        self._stream = cuda.stream()
        self._memory = cuda.device_array(size // WORD, dtype=np.int64, stream=self._stream)
        self._arena = Arena(size // WORD)
        # Neither Numba's dispatcher nor its simulator promises to take two launches at once.
        self._launching = threading.Lock()

    def empty(self, count: int, level: int, degree: int) -> Buffer:
        return Buffer(self._arena, (count, level, degree))

    def _words(self, buffer: Buffer) -> Any:
        return self._memory[buffer.address : buffer.address + math.prod(buffer.shape)]

    def upload(self, values: ArrayLike) -> Buffer:
        """The driver has read pageable memory by the time it returns, so the host's copy may go."""
        words = np.array(values, dtype=np.int64, order="C", ndmin=3)
        buffer = self.empty(*words.shape)
        if words.size:
            self._words(buffer).copy_to_device(words.reshape(-1), stream=self._stream)
        return buffer

    def download(self, buffer: Buffer) -> Values:
        """Waits for all the work that is queued."""
        words = np.empty(buffer.shape, dtype=np.int64)
        if words.size:
            self._words(buffer).copy_to_host(words.reshape(-1), stream=self._stream)
            self._stream.synchronize()
        return words

    def grid(self, entries: int, rows: int = 1, count: int = 1) -> tuple[int, int, int]:
        """Blocks with a thread for each entry."""
        return -(-entries // self.geometry.threads), rows, count

    def launch(self, kernel: Kernel, grid: tuple[int, int, int], *operands: Buffer | int | None) -> None:
        """Queue a kernel on a grid, or on as much of it as the geometry allows."""
        if not all(grid):
            return
        blocks = tuple(min(extent, self.geometry.blocks) for extent in grid)
        words = [item.address if isinstance(item, Buffer) else int(item or 0) for item in operands]
        with self._launching:
            self._compiled[kernel][blocks, self.geometry.threads, self._stream](self._memory, *words)
