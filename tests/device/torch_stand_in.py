"""The part of PyTorch's CUDA interface that test_pytorch.py uses, for the emulated GPU.

As in PyTorch, there is a current stream and a memory pool apart from CuPy's, and a freed tensor's
memory is reused at once on its stream.
"""

import contextlib
import types

import cupy
import numpy as np

from tests.emulator.streams import GLOBAL

_pool = cupy.cuda.MemoryPool()


class Stream:
    def __init__(self, stream=None):
        self.stream = stream or cupy.cuda.Stream(non_blocking=True)
        self.cuda_stream = self.stream.ptr

    def __cuda_stream__(self):
        return 0, self.cuda_stream

    def synchronize(self):
        self.stream.synchronize()


_current = [Stream(cupy.cuda.Stream.null)]


@contextlib.contextmanager
def _made_current(stream):
    _current.append(stream)
    try:
        yield
    finally:
        _current.pop()


@contextlib.contextmanager
def _as_torch():
    with _current[-1].stream, cupy.cuda.using_allocator(_pool.malloc):
        yield


class Tensor:
    def __init__(self, array):
        self.array = array

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()

    def __dlpack__(self, **options):
        with _as_torch():
            return self.array.__dlpack__(**options)

    def __getitem__(self, index):
        return Tensor(self.array[index])

    def __mul__(self, factor):
        with _as_torch():
            return Tensor(self.array * factor)

    def copy_(self, other):
        with _as_torch():
            self.array[...] = other.array

    def tolist(self):
        with _as_torch():
            return self.array.tolist()


def tensor(values, device):
    assert device == "cuda"
    with _as_torch():
        return Tensor(cupy.asarray(np.asarray(values), blocking=True))


def from_dlpack(array):
    """The producer's current stream, which is CuPy's, is ordered before ours."""
    ready = cupy.cuda.get_current_stream().record()
    if cupy.cuda.get_current_stream().ptr != _current[-1].cuda_stream:
        _current[-1].stream.wait_event(ready)
    return Tensor(array)


class CUDAGraph:
    def replay(self):
        self.graph.launch(_current[-1].stream)


@contextlib.contextmanager
def _capturing(graph):
    cupy.cuda.Device().synchronize()
    side = Stream()
    with _made_current(side):
        side.stream.begin_capture(GLOBAL)
        yield
        graph.graph = side.stream.end_capture()


cuda = types.SimpleNamespace(
    Stream=Stream,
    stream=_made_current,
    current_stream=lambda: _current[-1],
    CUDAGraph=CUDAGraph,
    graph=_capturing,
)
