"""Keep borrowed device memory alive until the kernels that read it have run, without waiting.

An allocator reuses freed memory at once, on the stream that it was allocated for. That is safe only
if no other stream has work queued on it. So memory that may be another stream's is used through a
view from `borrow`. When the last such view is dropped, an event marks the end of the work queued so
far, and the memory is held until a later look finds that the event has passed.
"""

import collections
import gc
import importlib
import os
import weakref
from dataclasses import dataclass
from typing import Any

from . import driver
from .arrays import Array

_FULL_COLLECTION = 2  # the garbage collector's oldest generation


@dataclass(eq=False)
class _Loan:
    array: Array
    stream: Any
    last_use: Any = None  # an event

    def is_over(self) -> bool:
        """Tell whether the stream has finished with the array. Ask once its views are gone."""
        cuda = importlib.import_module("cupy").cuda
        with cuda.Device(self.array.device.id):
            if self.last_use is not None:
                return bool(self.last_use.done)
            if self.stream.is_capturing():  # An event would become part of the graph.
                return False
            if self.stream.done:
                return True
            self.last_use = self.stream.record(cuda.Event(disable_timing=True))
            return False


class _Token:
    """Lives for as long as any view of one borrowed array."""


# Oldest first. A deque's ends are atomic, and a lock could deadlock with the garbage collector.
_outstanding: collections.deque[_Loan] = collections.deque()
_inherited: list[_Loan] = []


def view_owned_by(array: Array, owner: object) -> Array:
    """Return a view of a device array that keeps `owner` alive, in place of the array itself."""
    cupy = importlib.import_module("cupy")
    memory = cupy.cuda.UnownedMemory(array.data.ptr, array.nbytes, owner, array.device.id)
    return cupy.ndarray(array.shape, array.dtype, cupy.cuda.MemoryPointer(memory, 0), array.strides)


def borrow(array: Array) -> Array:
    """Return a view of a device array for use on the current stream of its device."""
    cuda = importlib.import_module("cupy").cuda
    with cuda.Device(array.device.id):
        stream = cuda.get_current_stream()
        if not array.size or stream.is_capturing():  # A graph's memory is held by its results.
            return array
    if _on_collection not in gc.callbacks:
        gc.callbacks.append(_on_collection)
    token = _Token()
    weakref.finalize(token, _hand_back, _Loan(array, stream), os.getpid()).atexit = False
    return view_owned_by(array, token)


def _hand_back(loan: _Loan, process: int) -> None:
    if process != os.getpid():
        _inherited.append(loan)
        return
    with driver.outside_of_graphs():
        if not loan.is_over():
            _outstanding.append(loan)


def release_finished() -> None:
    """Let go of the memory that no queued work reads any more."""
    if not _outstanding:
        return
    busy = set[tuple[int, int]]()  # Later loans on these streams cannot be over either.
    with driver.outside_of_graphs():
        for _ in range(len(_outstanding)):
            try:
                loan = _outstanding.popleft()
            except IndexError:  # Another thread took the rest.
                return
            stream = (loan.array.device.id, loan.stream.ptr)
            if stream in busy or not loan.is_over():
                busy.add(stream)
                _outstanding.append(loan)


def _on_collection(phase: str, details: dict[str, int]) -> None:
    """Users call gc.collect() to get device memory back, and so does CuPy when it runs out."""
    if phase == "start" and details["generation"] == _FULL_COLLECTION:
        release_finished()


def _after_fork() -> None:
    """CUDA cannot be called in a forked child, not even to destroy an event."""
    _inherited.extend(_outstanding)
    _outstanding.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
