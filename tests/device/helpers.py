"""Ways to make a fault of stream order show, on a real GPU as on the emulator."""

import contextlib
import functools
import sys

import numpy as np

import gpu_percolation as gp
from tests import emulator
from tests.conftest import REAL_GPU
from tests.helpers import ROOT

SHAPE = (70, 90)
PYTHON = [sys.executable] if REAL_GPU else [sys.executable, str(ROOT / "scripts" / "emulate.py")]

_BUSY = """
extern "C" __global__ void keep_busy(unsigned steps, unsigned* out) {
  unsigned value = 1;
  while (steps--) value = (value ^ value >> 15) * 0x85EBCA6Bu;
  if (!value) *out = value;  // Never true, but the compiler must keep the loop.
}
"""
# About 0.1 s on a GPU. The emulator runs nothing until it is waited for, so it needs no delay.
_BUSY_STEPS = 10_000_000 if REAL_GPU else 10


@functools.cache
def _busy_kernel():
    import cupy

    return cupy.RawKernel(_BUSY, "keep_busy")


def stall(stream):
    """Delay all that is queued on the stream from now on, while the host runs ahead."""
    with stream:
        _busy_kernel()((1,), (1,), (np.uint32(_BUSY_STEPS), np.uint64(0)))


@contextlib.contextmanager
def without_waiting():
    """Fail if the block waits for the device. The current stream must be behind a `stall`."""
    import cupy

    with emulator.machine.recording() as record:
        yield record
    assert not record.of_kind("synchronisation")
    assert not cupy.cuda.get_current_stream().done  # A real GPU keeps no record.


def sizes_of(images, threshold=0.5, **options):
    return gp.largest_cluster(images, threshold, backend="numpy", **options)


def masked_detector(**options):
    return gp.Detector(SHAPE, noise=1.8, exclude=np.eye(*SHAPE, dtype=bool), **options)


def overwrite_free_memory(cupy, stream):
    """Return all that the pool holds for a stream, as arrays filled with a huge value."""
    pool, taken = cupy.get_default_memory_pool(), []
    with stream:
        size = 1 << 20
        while size >= 512:  # The pool's smallest block.
            before = pool.total_bytes()
            taken.append(cupy.empty(size, np.uint8))
            taken[-1].data.memset_async(0x7F, size, stream)
            if pool.total_bytes() > before:
                size //= 2
    stream.synchronize()
    return taken


class ThroughDLPack:
    """Another library's array, whose values may still be being written on its own stream."""

    def __init__(self, array, stream):
        self.array, self.stream = array, stream

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()

    def __dlpack__(self, **options):
        with self.stream:
            return self.array.__dlpack__(**options)


class ThroughArrayInterface:
    def __init__(self, array, stream=None, **changes):
        self.array, self.stream = array, stream
        changes["stream"] = stream and stream.ptr
        self.__cuda_array_interface__ = array.__cuda_array_interface__ | changes


def sizes_within(cupy, detector, images, limit):
    """Detect with at most so many bytes of device memory."""
    pool = cupy.cuda.MemoryPool()
    pool.set_limit(size=limit)
    with cupy.cuda.using_allocator(pool.malloc):
        return detector.detect(images).size
