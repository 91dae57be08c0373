"""Hand a batch's pixels to compiled code as numbers. Only their dtype makes a new compilation."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ..._support.arrays import Array, Floats
from ..batch import Batch
from .jit import Pointer, advance, bytes_at, compiled, inlined, items_at, raw

# Compiled code is given memory as plain numbers, so that one version of it serves every dtype:
# (address, bytes from image to image, bytes from row to row, bytes in a pixel).
Memory = tuple[int, int, int, int]
NO_MEMORY = (0, 0, 0, 0)
Source = tuple[Array, Memory, Memory, int]  # `Values.memory`, and the number of an image
_READ_AS = {"?": np.uint8, "e": np.float32}  # Numba has no arithmetic for these.


def memory_of(images: NDArray[Any] | None) -> Memory:
    if images is None:
        return NO_MEMORY
    strides = images.strides
    return (images.ctypes.data, strides[0], strides[1], images.itemsize)


def readable(batch: Batch) -> Batch:
    """Copy whatever does not lie in rows of adjacent pixels in the machine's byte order."""

    def in_rows(images: NDArray[Any] | None) -> NDArray[Any] | None:
        if images is None or (images.strides[2] == images.itemsize and images.dtype.isnative):
            return images
        return np.ascontiguousarray(images, images.dtype.newbyteorder("="))

    images, exclude = in_rows(batch.images), in_rows(batch.exclude)
    if images is batch.images and exclude is batch.exclude:
        return batch
    return Batch(images, batch.threshold, exclude, batch.dark)


class Values(NamedTuple):
    """Keep this for as long as its memory is in use."""

    like: NDArray[Any]  # an empty array of the pixels' dtype
    batch: Batch

    @classmethod
    def of(cls, batch: Batch) -> "Values":
        images = batch.images
        if images.dtype.char in _READ_AS or not images.flags.aligned:
            images = images.astype(_READ_AS.get(images.dtype.char, images.dtype))
            batch = Batch(images, exclude=batch.exclude)
        batch = readable(batch)
        return cls(np.empty(0, batch.images.dtype), batch)

    @property
    def memory(self) -> tuple[NDArray[Any], Memory, Memory]:
        """The first three arguments of the functions below."""
        return self.like, memory_of(self.batch.images), memory_of(self.batch.exclude)


@inlined
def row_of(like: NDArray[Any], pixels: Memory, image: int, y: int) -> Pointer:
    return items_at(like, pixels[0] + image * pixels[1] + y * pixels[2])


@inlined
def flags_of(mask: Memory, image: int, y: int) -> Pointer:
    """Return a row of the mask, which must not be read if there is none."""
    return bytes_at(mask[0] + image * mask[1] + y * mask[2])


@compiled
def _copy(like: NDArray[Any], pixels: Memory, mask: Memory, out: Floats) -> None:
    count, height, width = out.shape
    for image in range(count):
        for y in range(height):
            row = row_of(like, pixels, image, y)
            flags = flags_of(mask, image, y)
            target = advance(raw(out), (image * height + y) * width)
            for x in range(width):
                target[x] = row[x]
            for x in range(width if mask[0] else 0):
                target[x] = np.nan if flags[x] else target[x]


def copy_as_floats(batch: Batch, out: Floats) -> None:
    """Fill contiguous floats with the pixels, and with NaN where they are excluded."""
    values = Values.of(batch)
    _copy(*values.memory, out)


@inlined
def value_at(source: Source, y: int, x: int) -> Any:
    """Return one pixel as a float64, or NaN if it is excluded."""
    like, pixels, mask, image = source
    if mask[0] and flags_of(mask, image, y)[x]:
        return np.nan
    return np.float64(row_of(like, pixels, image, y)[x])


def _line(typing_context: Any, image: Any, y: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        array = context.make_array(image)(context, builder, values[0])
        width = builder.extract_value(array.shape, 1)
        return builder.gep(array.data, [builder.mul(values[1], width)])

    return types.CPointer(image.dtype)(image, types.int64), generate


line: Callable[[Array, int], Pointer] = intrinsic(_line)  # a row of a contiguous image
