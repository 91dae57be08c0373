"""The little that is asked of NVIDIA's driver directly, without CuPy."""

import contextlib
import ctypes
import functools
import sys
from collections.abc import Iterator

_RELAXED = 2  # CU_STREAM_CAPTURE_MODE_RELAXED


@functools.cache
def library() -> ctypes.CDLL:
    """Load the driver, or raise OSError. This does not start CUDA."""
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")


@contextlib.contextmanager
def outside_of_graphs() -> Iterator[None]:
    """Let this thread allocate memory and query events while a graph is being captured.

    A graph does not replay such calls, so CUDA's global capture mode takes them for mistakes and
    spoils the capture, even another thread's. Ours are not meant to be replayed.
    """
    exchange = library().cuThreadExchangeStreamCaptureMode
    mode = ctypes.c_int(_RELAXED)
    failed = exchange(ctypes.byref(mode))
    try:
        yield
    finally:
        if not failed:
            exchange(ctypes.byref(mode))
