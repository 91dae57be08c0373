"""Black pixels as bits, and packing images into that form.

An image is two planes of bytes: its even rows and its odd rows. Rows 2i and 2i + 1 make band i.
A row takes `row_bytes(width)` bytes, lowest bit first, and ends in at least one white bit, so that
a plane can be read as one long stream in which no run crosses from a row to the next.
"""

import threading
from typing import Any

import numpy as np

from ..._support.arrays import Array
from ..protocol import Batch
from ..rule import ANY, FOLD, LOW, SPAN
from .jit import Pointer, advance, bytes_at, clear_bytes, compiled, helper, raw, set_word
from .vectors import test_1, test_8, test_64

JOB_PIXELS = 1 << 18
_KEPT_SCRATCH_BYTES = 32 << 20
_MASK_RULE = np.array([[0, 0, 0, 1]], np.int64)  # Keeps the pixels where `exclude` is zero.
_local = threading.local()


def scratch(name: str, size: int, dtype: Any = np.uint8) -> Array:
    """Return this thread's reusable buffer: fresh pages would cost as much as the labelling."""
    buffer = getattr(_local, name, None)
    if buffer is None or len(buffer) < size:
        buffer = np.empty(size, dtype)
        if buffer.nbytes <= _KEPT_SCRATCH_BYTES:
            setattr(_local, name, buffer)
    return buffer[:size]


def row_bytes(width: int) -> int:
    return width // 8 + 1


def empty_planes(name: str, count: int, height: int, width: int) -> Array:
    """Return scratch planes for `count` images, with room for a word to overhang each plane."""
    size = (height + 1) // 2 * row_bytes(width) + 8
    return scratch(name, count * 2 * size).reshape(count, 2, size)


@helper
def row_of(planes: Array, image: int, y: int, stride: int) -> Pointer:
    return advance(raw(planes), (2 * image + (y & 1)) * planes.shape[2] + (y >> 1) * stride)


@compiled
def _pack(
    pixel: tuple[int, ...],
    address: int,
    strides: tuple[int, int],
    shape: tuple[int, int, int],
    rules: Array,
    planes: Array,
) -> None:
    count, height, width = shape
    stride = width // 8 + 1
    for image in range(count):
        rule = advance(raw(rules), 4 * image * (len(rules) > 1))
        low, span, fold = rule[LOW], rule[SPAN], rule[FOLD]
        for y in range(height + (height & 1)):
            row = bytes_at(address + image * strides[0] + y * strides[1])
            bits = row_of(planes, image, y, stride)
            if y == height or not rule[ANY]:
                clear_bytes(bits, stride)
                continue
            if fold:
                for word in range(width >> 6):
                    set_word(bits, 8 * word, test_64(pixel, row, 64 * word, low, span, fold))
            else:
                for word in range(width >> 6):
                    set_word(bits, 8 * word, test_64(pixel, row, 64 * word, low, span))
            x, tail = width & -64, 0
            while x + 8 <= width:
                tail |= test_8(pixel, row, x, low, span, fold) << (x & 63)
                x += 8
            while x < width:
                tail |= test_1(pixel, row, x, low, span, fold) << (x & 63)
                x += 1
            set_word(bits, width >> 6 << 3, tail)


def pack(images: Array, rules: Array, name: str = "planes") -> Array:
    """Return scratch planes of the pixels that meet their image's rule."""
    if images.strides[2] != images.itemsize or not images.dtype.isnative:
        images = np.ascontiguousarray(images, images.dtype.newbyteorder("="))
    planes = empty_planes(name, *images.shape)
    pixel = (0,) * images.itemsize
    _pack(pixel, images.ctypes.data, images.strides[:2], images.shape, rules, planes)
    return planes


def pack_kept(exclude: Array) -> Array:
    """Return scratch planes of the pixels that are not excluded; one pair if all images share it."""
    return pack(exclude[:1] if exclude.strides[0] == 0 else exclude, _MASK_RULE, "kept")


def pack_black(batch: Batch, rules: Array, images: slice, rows: slice = slice(None)) -> Array:
    """Return scratch planes of the black pixels in part of a batch."""
    planes = pack(batch.images[images, rows], rules[images] if len(rules) > 1 else rules)
    if batch.exclude is not None:
        planes &= pack_kept(batch.exclude[images, rows])
    return planes


def address_after(images: Array, index: int, row: int) -> int:
    """Return where the pixels from this row on lie, to fetch them early; 0 where that cannot pay."""
    if images.itemsize < 4 or not images.flags.c_contiguous:
        return 0
    offset = index * images.strides[0] + row * images.strides[1]
    return int(images.ctypes.data + offset) if offset < images.nbytes else 0
