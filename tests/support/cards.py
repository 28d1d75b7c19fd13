"""Stand-ins for a GPU that run the real kernels, each to show what the others cannot.

Import this only under NUMBA_ENABLE_CUDASIM=1, which Numba reads once for a process.
"""

import math
import threading
import time
from collections import Counter
from functools import cache
from types import FunctionType, ModuleType

import numpy as np
from llvmlite import ir
from numba import cuda, int64, njit
from numba.cuda.simulator.kernel import BlockThread
from numba.cuda.simulator.kernelapi import FakeCUDAShared
from numba.extending import intrinsic

from silentwood.fhe.backends.rns.gpu.card import KERNELS, Card, Geometry
from silentwood.fhe.backends.rns.gpu.memory import WORD

ONE_THREAD = Geometry(threads=1, blocks=1)


class KernelFault(Exception):
    """Something that a GPU would let pass, with a result that depends on luck."""


class Watched:
    """Memory that refuses races, reads of what was never written, and accesses outside any buffer.

    Two accesses race if one writes, they come from different threads, and no barrier of a common block
    lies between them. That does not depend on the order in which the threads happened to run.
    """

    FREE, BLANK, WRITTEN = range(3)

    def __init__(self, words, states):
        self._words, self._states = words, states
        self._writer, self._readers = {}, {}

    def _enter(self, at, least):
        if not 0 <= at < len(self._states) or self._states[at] == self.FREE:
            raise KernelFault(f"word {at} is outside every buffer")
        if self._states[at] < least:
            raise KernelFault(f"word {at} was never written")
        thread = threading.current_thread()
        return thread._manager, thread, getattr(thread, "barriers", 0)

    @staticmethod
    def _order(at, me, other):
        if other and other[1] is not me[1] and (other[0] is not me[0] or other[2] == me[2]):
            raise KernelFault(f"threads race for word {at}")

    def __getitem__(self, at):
        me = self._enter(at, self.WRITTEN)
        self._readers.setdefault(at, []).append(me)
        self._order(at, me, self._writer.get(at))
        return self._words[at]

    def __setitem__(self, at, value):
        me = self._enter(at, self.BLANK)
        earlier, self._writer[at] = self._writer.get(at), me
        for other in (earlier, *self._readers.pop(at, ())):
            self._order(at, me, other)
        self._words[at], self._states[at] = value, self.WRITTEN


def _shared_array(_, size, dtype):
    """One for each block, as on a GPU. The simulator's own is one for a whole launch."""
    block = threading.current_thread()._manager
    tile = np.empty(size, dtype.name)
    if block.block_state.size > 1:
        tile = Watched(tile, bytearray([Watched.BLANK]) * size)
    return vars(block).setdefault("tile", tile)


def _barrier(thread, wait=BlockThread.syncthreads):
    if thread._manager.block_state.size > 1:
        wait(thread)
    thread.barriers = getattr(thread, "barriers", 0) + 1


def _is_alive(thread):
    """The simulator polls its threads without a pause, and would take half of their time."""
    if thread._manager.block_state.size == 1:
        thread.join()
    elif not thread.syncthreads_blocked:
        time.sleep(0)
    return threading.Thread.is_alive(thread)


FakeCUDAShared.array, BlockThread.syncthreads, BlockThread.is_alive = _shared_array, _barrier, _is_alive


class SimulatedCard(Card):
    """Numba's simulator, with no layer between a kernel and the words."""

    def __init__(self, size=64 << 20, geometry=ONE_THREAD):
        super().__init__(size, geometry)
        for kernel in KERNELS:
            self.install(kernel)

    def install(self, kernel):
        inner = cuda.jit(kernel)
        self._compiled[kernel] = cuda.jit(lambda _, *words: inner(self._seen, *words))

    @property
    def _seen(self):
        return self._memory._ary


class WatchedCard(SimulatedCard):
    """The simulator, with every access to memory checked."""

    _seen = None

    def __init__(self, geometry, size=16 << 20):
        super().__init__(size, geometry)
        self._states = np.zeros(size // WORD, np.uint8)

    def _mark(self, buffer, state):
        self._states[buffer.address : buffer.address + math.prod(buffer.shape)] = state
        return buffer

    def _forget(self):
        for start, end in list(self._arena.returned):
            self._states[start:end] = Watched.FREE

    def empty(self, *shape):
        self._forget()
        return self._mark(super().empty(*shape), Watched.BLANK)

    def upload(self, values):
        return self._mark(super().upload(values), Watched.WRITTEN)

    def launch(self, *arguments):
        self._forget()
        self._seen = Watched(self._memory._ary, memoryview(self._states))
        super().launch(*arguments)


class CountingCard(Card):
    """A GPU's geometry, with launches and bytes counted and no kernel run."""

    def __init__(self, size):
        super().__init__(size, Geometry())
        self.counts, self.grids = Counter(), set()

    def upload(self, values):
        self.counts["bytes up"] += WORD * np.size(values)
        return self.empty(*np.array(values, ndmin=3).shape)

    def download(self, buffer):
        self.counts["bytes down"] += WORD * math.prod(buffer.shape)
        return np.zeros(buffer.shape, np.int64)

    def launch(self, kernel, grid, *operands):
        self.counts[kernel.__name__] += 1
        self.grids.add(grid)


def _module(**members):
    module = ModuleType("one_thread")
    vars(module).update(members)
    return module


@intrinsic
def _high(_, a, b):
    def build(context, builder, signature, arguments):
        wide = ir.IntType(128)
        product = builder.mul(*(builder.sext(argument, wide) for argument in arguments))
        return builder.trunc(builder.ashr(product, wide(64)), ir.IntType(64))

    return int64(int64, int64), build


_ZERO, _ONE = (_module(**dict.fromkeys("xyz", np.int32(value))) for value in (0, 1))
_ON_HOST = {
    "high": _high,
    "low": njit(lambda a, b: a * b),
    "cuda": _module(
        threadIdx=_ZERO,
        blockIdx=_ZERO,
        blockDim=_ONE,
        gridDim=_ONE,
        grid=njit(lambda _: 0),
        gridsize=njit(lambda _: 1),
        syncthreads=njit(lambda: None),
        shared=_module(array=njit(lambda size, dtype: np.empty(size, dtype))),
    ),
}


@cache
def _on_host(function):
    scope = {**function.__globals__, **_ON_HOST}
    for name in set(function.__code__.co_names) - set(_ON_HOST):
        piece = getattr(scope.get(name), "py_func", scope.get(name))
        if isinstance(piece, FunctionType):
            scope[name] = _on_host(piece)
    return njit(FunctionType(function.__code__, scope))


class CompiledCard(Card):
    """The kernels compiled for the CPU as one thread: Numba's types, and fast enough for real rings."""

    def __init__(self, size):
        super().__init__(size, ONE_THREAD)

    def launch(self, kernel, grid, *operands):
        _on_host(kernel)(self._memory._ary, *(int(getattr(item, "address", item) or 0) for item in operands))
