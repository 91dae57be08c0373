"""`normal_scores.py`, compiled for the CPU."""

import numpy as np

from .._runtime.cpu.jit import Pointer, advance, compiled, raw, summing
from .._runtime.cpu.lanes import (
    clipped,
    converted,
    greater,
    lanes_at,
    lanes_before,
    lesser,
    put_before,
    zeros_like,
)
from .._runtime.cpu.scratch import temporary
from .._runtime.cpu.values import flags, floats, line
from .._support.arithmetic import ceil_div
from .._support.arrays import Array
from .noise.windows import gaussian_taps
from .noise.windows_cpu import LANES, padded_taps, row_buffers, smooth_across
from .normal_scores import BINS, DETAIL_TAPS, DETAIL_WIDTHS, MAX_SCORE, REACH, score_table

_FINE_RADIUS, _RADIUS = (len(gaussian_taps(width)) // 2 for width in DETAIL_WIDTHS)


@summing
def _smooth_down(image: Array, background: Array, y: int, fine: Pointer, coarse: Pointer) -> None:
    height, width = image.shape
    for x in range(0, width, LANES):
        finer = coarser = zeros_like(lanes_at(fine, 0, LANES))
        for row in range(max(0, y - _RADIUS), min(height, y + _RADIUS + 1)):
            pixels = clipped(lanes_before(line(image, row), x, LANES, width), MAX_SCORE)
            pixels *= converted(lanes_before(line(background, row), x, LANES, width), np.float32)
            finer += pixels * DETAIL_TAPS[0, row - y + _RADIUS]
            coarser += pixels * DETAIL_TAPS[1, row - y + _RADIUS]
        put_before(fine, x, finer, width)
        put_before(coarse, x, coarser, width)


@compiled
def _detail(
    image: Array, background: Array, step: int, taps: tuple[Array, Array], rows: Array, out: Array
) -> None:
    width = image.shape[1]
    fine = line(rows, 0)
    coarse = line(rows, 1)
    smooth = line(rows, 2)
    for number in range(len(out)):
        inner = advance(fine, _FINE_RADIUS), advance(coarse, _RADIUS)
        _smooth_down(image, background, number * step, inner[0], inner[1])
        target = line(out, number)
        smooth_across(fine, taps[0], width, target)
        smooth_across(coarse, taps[1], width, smooth)
        for x in range(width):
            target[x] = abs(target[x] - smooth[x])


def detail(image: Array, background: Array, row_step: int) -> Array:
    height, width = image.shape
    out = temporary((ceil_div(height, row_step), width), np.float32)
    taps = padded_taps(DETAIL_WIDTHS[0]), padded_taps(DETAIL_WIDTHS[1])
    _detail(
        floats(image), flags(background), row_step, taps, row_buffers(3, width, 2 * _RADIUS), out
    )
    return out


@compiled
def _count_bins(image: Array, background: Array, bins: Array, counts: Array) -> None:
    """Pixels outside the background count in the upper half of `counts`."""
    for first in range(0, image.size, LANES):
        pixels = (lanes_before(raw(image), first, LANES, image.size) + REACH) * (BINS / (2 * REACH))
        own = converted(lesser(greater(pixels, 0), BINS - 1), np.int32)
        marks = converted(lanes_before(raw(background), first, LANES, image.size), np.int32)
        put_before(raw(bins), first, own + (marks ^ 1) * BINS, image.size)
    for place in range(image.size):
        raw(counts)[raw(bins)[place]] += 1


@compiled
def _look_up(bins: Array, table: Array, kept: Array, out: Array) -> None:
    for y in range(len(bins)):
        own, marks, target = line(bins, y), line(kept, y), line(out, y)
        for x in range(bins.shape[1]):
            target[x] = raw(table)[own[x]]
        for x in range(bins.shape[1]):
            target[x] *= np.float32(marks[x])


def scores_by_rank(image: Array, background: Array, kept: Array) -> Array:
    bins = temporary(image.shape, np.uint16)
    counts = np.zeros(2 * BINS, np.int32)
    _count_bins(floats(image), flags(background), bins, counts)
    table = np.tile(score_table(counts[:BINS]), 2)
    out = temporary(image.shape, np.float32)
    _look_up(bins, table, flags(kept), out)
    return out
