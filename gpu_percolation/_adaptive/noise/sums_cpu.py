"""`sums.py`, compiled for the CPU. A transposed image is read in the order in which it lies."""

from typing import Any

import numpy as np

from ..._runtime.cpu.jit import Pointer, advance, compiled, inlined, popcount, raw, summing
from ..._runtime.cpu.lanes import bits_of, lanes_before, put_before
from ..._runtime.cpu.values import flags, floats, is_transposed, line
from ..._support.arrays import Array
from .sums import ROW_SAMPLES

_LANES = 32
_MAX_IN_A_BYTE = 255


@compiled
def _count(mask: Array, down: bool, partial: Array, out: Array) -> None:
    height, width = mask.shape
    for y in range(height):
        row, count = line(mask, y), 0
        if not down:
            for x in range(0, width, _LANES):
                count += popcount(bits_of(lanes_before(row, x, _LANES, width) != 0))
            out[y] = count
            continue
        for x in range(0, width, _LANES):
            marks = lanes_before(row, x, _LANES, width) + lanes_before(
                raw(partial), x, _LANES, width
            )
            put_before(raw(partial), x, marks, width)
        if (y + 1) % _MAX_IN_A_BYTE == 0 or y + 1 == height:
            for x in range(width):
                out[x] += partial[x]
                partial[x] = 0


def row_counts(mask: Array) -> Array:
    down, out = is_transposed(mask), np.zeros(len(mask), np.int64)
    _count(flags(mask.T if down else mask), down, np.zeros(len(mask), np.uint8), out)
    return out


@compiled
def _sample(image: Array, usable: Array, down: bool, counts: Array, out: Array) -> None:
    height, width = image.shape
    length, apart, along = (height, 1, width) if down else (width, width, 1)
    for number in range(len(counts)):
        pixels, marks = advance(raw(image), number * apart), advance(raw(usable), number * apart)
        samples = line(out, number)
        step = (counts[number] + ROW_SAMPLES - 1) // ROW_SAMPLES
        found, place = 0, 0
        while step and place < length and found < ROW_SAMPLES:
            samples[found] = pixels[place * along]
            found += marks[place * along] != 0
            place += step
        for rest in range(found, ROW_SAMPLES):
            samples[rest] = np.nan


def _as_they_lie(image: Array, usable: Array) -> tuple[Array, Array, bool]:
    down = is_transposed(image)
    return floats(image.T if down else image), flags(usable.T if down else usable), down


def row_samples(image: Array, usable: Array, counts: Array) -> Array:
    out = np.empty((len(image), ROW_SAMPLES), np.float32)
    _sample(*_as_they_lie(image, usable), counts.astype(np.int64), out)
    return out


@inlined
def _term(distance: Any, reach: Any, squared: bool) -> Any:
    distance = distance if distance < reach else reach
    distance = distance if distance > -reach else -reach
    return distance * distance if squared else distance


@summing
def _sum_piece(
    row: Pointer, marks: Pointer, length: int, middle: Any, reach: Any, squared: bool
) -> tuple[Any, Any]:
    total, count = np.float32(0), np.float32(0)
    for x in range(length):
        weight = np.float32(marks[x])
        total += _term(row[x] - middle, reach, squared) * weight
        count += weight
    return total, count


@compiled
def _sum_pieces(
    image: Array,
    usable: Array,
    down: bool,
    edges: Array,
    middles: Array,
    reach: Any,
    squared: bool,
    out: Array,
) -> None:
    """`out` has, for each piece, a row of sums and a row of counts."""
    height, width = image.shape
    for piece in range(len(edges) - 1):
        start, end = edges[piece], edges[piece + 1]
        sums, counts = line(out, 2 * piece), line(out, 2 * piece + 1)
        for y in range(start, end if down else start):
            row, marks = line(image, y), line(usable, y)
            for x in range(width):
                weight = np.float32(marks[x])
                sums[x] += _term(row[x] - raw(middles)[x], reach, squared) * weight
                counts[x] += weight
        for y in range(0 if down else height):
            row, marks = advance(line(image, y), start), advance(line(usable, y), start)
            sums[y], counts[y] = _sum_piece(row, marks, end - start, middles[y], reach, squared)


def piece_sums(
    image: Array, usable: Array, starts: Array, middles: Array, reach: float, squared: bool = False
) -> tuple[Array, Array]:
    edges = np.concatenate([starts, image.shape[1:]]).astype(np.int64)
    out = np.zeros((2 * len(starts), len(image)), np.float32)
    _sum_pieces(
        *_as_they_lie(image, usable), edges, floats(middles), np.float32(reach), squared, out
    )
    out = out.astype(np.float64)
    return out[::2].T, out[1::2].T
