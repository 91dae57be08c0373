"""Take a batch in chunks that fit the device, and stream host batches through pinned buffers."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import cupy
import numpy as np

from ..._support.arrays import Array, device_of, on_device, to_device_of, wait_for
from ..batch import Batch
from .arguments import tiles_in

MAX_TILES = 1 << 15  # in a chunk: 40 MB of scratch, and enough blocks for any GPU
MAX_HOST_BYTES = 32 << 20
Work = Callable[[Batch, Array], None]  # Fills a zeroed device array from a batch on the device.

# CuPy's pool keeps memory per stream, so streams are reused. Each list holds one device's.
_idle_streams: defaultdict[int, list[Any]] = defaultdict(list)


def in_chunks(count: int, step: int, work: Callable[[slice], None]) -> None:
    """Call `work` on consecutive spans, halving them whenever the device's memory runs out."""
    start, step = 0, max(1, min(step, count))
    while start < count:
        try:
            work(slice(start, min(start + step, count)))
            start += step
            continue
        except (MemoryError, cupy.cuda.runtime.CUDARuntimeError) as error:
            if not isinstance(error, MemoryError) and error.status != 2:  # 2: no pinned memory
                raise
            reason = str(error)
        # Outside the handler, so that the failed attempt's arrays are free again.
        if step == 1:
            raise MemoryError(
                f"the GPU has too little free memory for even one image ({reason}); "
                "free some, or pass backend='cpu'"
            )
        step //= 2


def _mask_on_device(batch: Batch) -> Array | None:
    mask = batch.exclude
    if mask is None or (on_device(mask) and mask.device == batch.images.device):
        return mask
    moved = to_device_of(mask[:1] if mask.strides[0] == 0 else mask, batch.images)
    return cupy.broadcast_to(moved, batch.images.shape)


def upload(batch: Batch) -> Batch:
    """Return the batch with its images and its mask on the device."""
    if not on_device(batch.images):
        native = np.ascontiguousarray(batch.images, batch.images.dtype.newbyteorder("="))
        images = cupy.empty(native.shape, native.dtype)
        images.set(native, cupy.cuda.get_current_stream())  # CUDA stages it before this returns.
        batch = replace(batch, images=images)
    with device_of(batch.images):
        return replace(batch, exclude=_mask_on_device(batch))


def _pinned(shape: tuple[int, ...], dtype: Any) -> Array:
    count = math.prod(shape)
    memory = cupy.cuda.alloc_pinned_memory(count * np.dtype(dtype).itemsize)
    return np.frombuffer(memory, dtype, count).reshape(shape)


@dataclass
class _Lane:
    """A stream, and the chunk that is in flight on it."""

    stream: Any
    pending: tuple[Array, Array, Array] | None = None  # destination, pinned result, pinned input

    def finish(self) -> None:
        self.stream.synchronize()
        if self.pending:
            np.copyto(*self.pending[:2])
        self.pending = None

    def start(self, batch: Batch, destination: Array, work: Work) -> None:
        staged = _pinned(batch.images.shape, batch.images.dtype.newbyteorder("="))
        result = _pinned(destination.shape, destination.dtype)
        np.copyto(staged, batch.images)
        with self.stream:
            images = cupy.empty(staged.shape, staged.dtype)
            out = cupy.zeros(result.shape, result.dtype)
            try:
                images.set(staged, self.stream)
                moved = replace(batch, images=images)
                work(replace(moved, exclude=_mask_on_device(moved)), out)
                out.get(self.stream, out=result, blocking=False)
            except BaseException:
                self.stream.synchronize()  # The copy still reads the pinned buffer.
                raise
        self.pending = destination, result, staged


@contextlib.contextmanager
def _two_lanes() -> Iterator[list[_Lane]]:
    idle = _idle_streams[cupy.cuda.runtime.getDevice()]
    try:
        streams = idle.pop()
    except IndexError:
        streams = [cupy.cuda.Stream(non_blocking=True) for _ in range(2)]
    lanes = [_Lane(stream) for stream in streams]
    try:
        yield lanes
    finally:
        for lane in lanes:
            lane.finish()
        idle.append(streams)


def _from_host(batch: Batch, out: Array, step: int, work: Work) -> None:
    """While one lane's chunk is copied and labelled, the host fills the other lane's buffer."""
    wait_for(batch.exclude)  # The lanes' streams will read a mask that is on the device.
    free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
    step = min(step, min(MAX_HOST_BYTES, free // 8) // (batch.images[0].nbytes + out[0].nbytes))
    with _two_lanes() as lanes:

        def send(span: slice) -> None:
            lanes.reverse()
            lanes[0].finish()
            lanes[0].start(batch.part(span), out[span], work)

        in_chunks(len(out), step, send)


def run(batch: Batch, item_shape: tuple[int, ...], dtype: Any, work: Work) -> Array:
    """Return one item for each image, where the images lie."""
    shape = (len(batch.images), *item_shape)
    step = MAX_TILES // tiles_in(batch.images.shape)
    if not on_device(batch.images):
        out = np.empty(shape, dtype)
        _from_host(batch, out, step, work)
        return out
    with device_of(batch.images):
        out = cupy.zeros(shape, dtype)

        def one_chunk(span: slice) -> None:
            part = batch.part(span)
            work(replace(part, exclude=_mask_on_device(part)), out[span])

        in_chunks(shape[0], step, one_chunk)
        return out
