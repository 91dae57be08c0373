"""Buffers that each thread reuses: touching fresh pages would cost as much as the labelling."""

import math
import sys
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support.arrays import Array

_MIN_KEPT_BYTES, _MAX_KEPT_BYTES = 1 << 16, 64 << 20  # of one buffer
_MAX_TEMPORARY_BYTES = 128 << 20  # for each thread
CACHE_LINE = 64  # bytes. A vector that lies across two is twice the work to load or to store.
_local = threading.local()


def scratch(name: str, size: int, dtype: Any = np.uint8) -> NDArray[Any]:
    """Return this thread's buffer of that name, with arbitrary contents."""
    buffer = getattr(_local, name, None)
    if buffer is None or len(buffer) < size:
        buffer = np.empty(size, dtype)
        if buffer.nbytes <= _MAX_KEPT_BYTES:
            setattr(_local, name, buffer)
    return buffer[:size]


def _references(buffers: list[NDArray[Any]], index: int) -> int:
    return sys.getrefcount(buffers[index])


_UNUSED = _references([np.empty(0)], 0)  # Every view of a buffer adds one to this.


def temporary(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an array as `np.empty` would, in memory that this thread has used and let go of."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not _MIN_KEPT_BYTES <= size <= _MAX_KEPT_BYTES:
        return np.empty(shape, dtype)
    kept: list[Array] = vars(_local).setdefault("temporaries", [])
    for index in reversed(range(len(kept))):  # The last that was used is likeliest to be cached.
        if (
            size + CACHE_LINE <= len(kept[index]) <= 2 * size
            and _references(kept, index) == _UNUSED
        ):
            kept.append(kept.pop(index))
            break
    else:
        kept.append(np.empty(size + CACHE_LINE, np.uint8))
        while sum(map(len, kept)) > _MAX_TEMPORARY_BYTES:
            del kept[0]
    start = -kept[-1].__array_interface__["data"][0] % CACHE_LINE
    return kept[-1][start : start + size].view(dtype).reshape(shape)
