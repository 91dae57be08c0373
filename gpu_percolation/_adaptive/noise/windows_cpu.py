"""`windows.py`, compiled for the CPU."""

import functools

import numpy as np

from ..._runtime.cpu.jit import Pointer, advance, compiled, inlined, raw, summing
from ..._runtime.cpu.lanes import (
    clipped,
    greater,
    lanes_at,
    lanes_before,
    lesser,
    put_before,
    zeros_like,
)
from ..._runtime.cpu.scratch import temporary
from ..._runtime.cpu.values import flags, floats, line
from ..._support.arrays import Array
from .windows import gaussian_taps

LANES = 16
_MORE_LANES = 32
_ROWS = 4  # that are smoothed at once, so that each load serves as many sums
_BYTE_LANES = 64


@functools.cache
def padded_taps(width: float) -> Array:
    """Return a Gaussian's taps, with zeros at both ends for the rows that are out of its reach."""
    return np.pad(gaussian_taps(width), _ROWS - 1).astype(np.float32)


@summing
def _smooth_down(image: Array, top: int, taps: Array, rows: Array) -> None:
    """Write four rows from `top` on, each after a margin as wide as the radius."""
    height, width = image.shape
    radius = len(taps) // 2 - (_ROWS - 1)
    first = max(0, top - radius)
    last = min(height, top + _ROWS + radius)
    for x in range(0, width, LANES):
        a = b = c = d = zeros_like(lanes_at(raw(rows), 0, LANES))
        for y in range(first, last):
            pixels = lanes_before(line(image, y), x, LANES, width)
            weights = advance(raw(taps), y - top + radius)
            a, b = a + pixels * weights[3], b + pixels * weights[2]
            c, d = c + pixels * weights[1], d + pixels * weights[0]
        put_before(line(rows, 0), radius + x, a, radius + width)
        put_before(line(rows, 1), radius + x, b, radius + width)
        put_before(line(rows, 2), radius + x, c, radius + width)
        put_before(line(rows, 3), radius + x, d, radius + width)


@summing
def smooth_across(row: Pointer, taps: Array, width: int, out: Pointer) -> None:
    """`row` starts with its margin, and has room for whole vectors after the other."""
    radius = len(taps) // 2 - (_ROWS - 1)
    weights = advance(raw(taps), _ROWS - 1)
    for x in range(0, width, _MORE_LANES):
        total = lanes_at(row, x + radius, _MORE_LANES) * weights[radius]
        for tap in range(radius):
            left, right = x + tap, x + 2 * radius - tap
            total += (
                lanes_at(row, left, _MORE_LANES) + lanes_at(row, right, _MORE_LANES)
            ) * weights[tap]
        put_before(out, x, total, width)


@compiled
def _smooth(image: Array, taps: Array, rows: Array, out: Array) -> None:
    height, width = image.shape
    for top in range(0, height, _ROWS):
        _smooth_down(image, top, taps, rows)
        for y in range(top, min(top + _ROWS, height)):
            smooth_across(line(rows, y - top), taps, width, line(out, y))


def row_buffers(count: int, width: int, margins: int) -> Array:
    return np.zeros((count, width + margins + _MORE_LANES), np.float32)


def smoothed(image: Array, width: float) -> Array:
    taps = padded_taps(width)
    out = temporary(image.shape, np.float32)
    _smooth(floats(image), taps, row_buffers(_ROWS, image.shape[1], len(taps)), out)
    return out


@inlined
def _middle(before: Array, here: Array, after: Array) -> Array:
    return greater(lesser(before, after), lesser(here, greater(before, after)))


@compiled
def _despeckle(image: Array, limit: float, buffer: Array, out: Array) -> None:
    (height, width), row = image.shape, raw(buffer)
    for y in range(height):
        above = line(image, y - 1 if y else min(1, height - 1))
        below = line(image, y + 1 if y + 1 < height else max(y - 1, 0))
        for x in range(0, width, LANES):
            one, other = lanes_before(above, x, LANES, width), lanes_before(below, x, LANES, width)
            middle = _middle(one, lanes_before(line(image, y), x, LANES, width), other)
            put_before(row, 1 + x, clipped(middle, limit), 1 + width)
        row[0], row[width + 1] = row[min(2, width)], row[max(width - 1, 1)]
        for x in range(0, width, LANES):
            left, right = lanes_at(row, x, LANES), lanes_at(row, x + 2, LANES)
            put_before(line(out, y), x, _middle(left, lanes_at(row, x + 1, LANES), right), width)


def despeckled(image: Array, limit: float) -> Array:
    out = temporary(image.shape, np.float32)
    _despeckle(floats(image), float(limit), row_buffers(1, image.shape[1], 2), out)
    return out


@compiled
def _widen(mask: Array, radius: int, buffer: Array, out: Array) -> None:
    (height, width), row = mask.shape, raw(buffer)
    for y in range(height):
        for x in range(0, width, _BYTE_LANES):
            marks = zeros_like(lanes_at(row, 0, _BYTE_LANES))
            for other in range(max(0, y - radius), min(height, y + radius + 1)):
                marks |= lanes_before(line(mask, other), x, _BYTE_LANES, width)
            put_before(row, radius + x, marks, radius + x + _BYTE_LANES)
        for x in range(0, width, _BYTE_LANES):
            marks = lanes_at(row, x, _BYTE_LANES)
            for shift in range(1, 2 * radius + 1):
                marks |= lanes_at(row, x + shift, _BYTE_LANES)
            put_before(line(out, y), x, marks, width)


def widened(mask: Array, radius: int) -> Array:
    out = temporary(mask.shape, bool)
    buffer = np.zeros(mask.shape[1] + 2 * radius + _BYTE_LANES, np.uint8)
    _widen(flags(mask), radius, buffer, out.view(np.uint8))
    return out
