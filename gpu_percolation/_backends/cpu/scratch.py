"""Buffers that each thread reuses: touching fresh pages would cost as much as the labelling."""

import threading
from typing import Any

import numpy as np

from ..._support.arrays import Array

_MOST_KEPT_BYTES = 64 << 20
_local = threading.local()


def scratch(name: str, size: int, dtype: Any = np.uint8) -> Array:
    """Return this thread's buffer of that name, with arbitrary contents."""
    buffer = getattr(_local, name, None)
    if buffer is None or len(buffer) < size:
        buffer = np.empty(size, dtype)
        if buffer.nbytes <= _MOST_KEPT_BYTES:
            setattr(_local, name, buffer)
    return buffer[:size]
