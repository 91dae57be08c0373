"""`whiten.py`, compiled for the CPU."""

import numpy as np

from .._runtime.cpu.jit import Pointer, compiled, helper, raw, summing, trailing_zeros
from .._runtime.cpu.lanes import bits_of, clipped, lanes_at, lanes_before, magnitudes, put_before
from .._runtime.cpu.scratch import temporary
from .._runtime.cpu.values import flags, floats, line
from .._support.arrays import Array
from .noise.windows import gaussian_taps, widened
from .whiten import FILL_WIDTH, LIMIT, OUTLIER, PIXELS_A_HOLE, SPIKE_RATIO

_LANES = 32
_PATCHES_AT_ONCE = 256  # They stay in the first cache, and their sums are exact enough in float32.


@compiled
def _mark_spikes(image: Array, filled: Array, spikes: Array) -> int:
    """Write the clipped image and the spikes' places, and return their number."""
    (height, width), count = image.shape, 0
    for first in range(0, image.size, _LANES):
        pixels = lanes_before(raw(image), first, _LANES, image.size)
        put_before(raw(filled), first, clipped(pixels, LIMIT), image.size)
        outliers = bits_of(magnitudes(pixels) > OUTLIER)
        while outliers:
            place = first + trailing_zeros(outliers)
            outliers &= outliers - 1
            y, x, to_device_of = place // width, place % width, 0.0
            for row in range(max(0, y - 1), min(height, y + 2)):
                for column in range(max(0, x - 1), min(width, x + 2)):
                    if row != y or column != x:
                        to_device_of = max(to_device_of, abs(line(image, row)[column]))
            spikes[count] = place
            count += min(abs(raw(image)[place]), LIMIT) > SPIKE_RATIO * to_device_of
    return count


@summing
def _local_mean(image: Array, holes: Array, taps: Array, y: int, x: int) -> float:
    (height, width), radius = image.shape, len(taps) // 2
    total = weights = 0.0
    for row in range(max(0, y - radius), min(height, y + radius + 1)):
        for column in range(max(0, x - radius), min(width, x + radius + 1)):
            weight = raw(taps)[row - y + radius] * raw(taps)[column - x + radius]
            weight *= 1 - np.int64(line(holes, row)[column])
            total += weight * line(image, row)[column]
            weights += weight
    return total / (weights + 1e-6)


@compiled
def _fill(image: Array, holes: Array, in_reach: Array, taps: Array) -> None:
    """No hole's value is used, so they are filled in place."""
    width = image.shape[1]
    for first in range(0, image.size, _LANES):
        marks = bits_of(lanes_before(raw(holes), first, _LANES, image.size) != 0)
        while marks:
            place = first + trailing_zeros(marks)
            marks &= marks - 1
            raw(image)[place] = 0
            if not in_reach.size or raw(in_reach)[place]:
                raw(image)[place] = _local_mean(image, holes, taps, place // width, place % width)


def without_holes(image: Array, exclude: Array) -> tuple[Array, Array]:
    filled = temporary(image.shape, np.float32)
    places = np.empty(image.size + 1, np.int64)
    spikes = places[: _mark_spikes(floats(image), filled, places)].copy()
    taps = gaussian_taps(FILL_WIDTH)
    holes = exclude.copy()
    holes.flat[spikes] = True
    # Deep inside a gap there is nothing to average.
    in_reach = widened(~holes, len(taps) // 2) if exclude.any() else holes[:0]
    _fill(filled, flags(holes), flags(in_reach), taps)
    return filled, spikes


@summing
def _dot(one: Pointer, other: Pointer, count: int) -> float:
    total = np.float32(0)
    for i in range(count):
        total += one[i] * other[i]
    return float(total)


@compiled
def _sum_products(
    image: Array,
    masks: tuple[Array, Array],
    places: Array,
    offsets: Array,
    patches: Array,
    sums: Array,
) -> None:
    """`patches` has a row for each offset and then a row of ones, whose products are the sums."""
    terms, held = len(offsets), 0
    near, exclude = masks
    for number in range(len(places)):
        is_quiet, holes = 1, 0
        for term in range(terms):
            place = places[number] + raw(offsets)[term]
            value = line(patches, term)[held] = raw(image)[place]
            is_quiet &= raw(near)[place] & (abs(value) < OUTLIER)
            holes += raw(exclude)[place]
        held += is_quiet & (holes <= terms // PIXELS_A_HOLE)
        if held == _PATCHES_AT_ONCE or number == len(places) - 1:
            for one in range(terms + 1):
                for other in range(one + 1):
                    total = _dot(line(patches, one), line(patches, other), held)
                    sums[one, other] = sums[other, one] = sums[one, other] + total
            held = 0


def patch_covariance(
    image: Array, near: Array, exclude: Array, places: Array, offsets: Array
) -> tuple[Array, int]:
    rows = len(offsets) + 1
    patches = np.ones((rows, _PATCHES_AT_ONCE + 8), np.float32)
    sums = np.zeros((rows, rows))
    _sum_products(floats(image), (flags(near), flags(exclude)), places, offsets, patches, sums)
    count = int(sums[-1, -1])
    products, means = sums[:-1, :-1] / max(1, count), sums[-1, :-1] / max(1, count)
    mean = means.mean()
    return products - mean * np.add.outer(means, means) + mean**2, count


@helper
def _mirror_row(image: Array, y: int, margin: int, out: Pointer) -> None:
    height, width = image.shape
    row = line(image, -1 - y if y < 0 else min(y, 2 * height - 1 - y))
    for x in range(width):
        out[margin + x] = row[x]
    for x in range(margin):
        out[margin - 1 - x], out[margin + width + x] = row[x], row[width - 1 - x]


@summing
def _convolve_row(ring: Array, y: int, kernel: Array, width: int, out: Pointer) -> None:
    """Row y of the image, less the kernel's radius, is row y of the ring, which wraps around."""
    tall, wide = kernel.shape
    for x in range(0, width, _LANES):
        middle = line(ring, (y + tall // 2) & 7)
        total = lanes_at(middle, x + wide // 2, _LANES) * kernel[tall // 2, wide // 2]
        for row in range(tall // 2 + 1):
            upper, lower = line(ring, (y + row) & 7), line(ring, (y + tall - 1 - row) & 7)
            for column in range(wide if row < tall // 2 else wide // 2):
                pair = lanes_at(upper, x + column, _LANES)
                pair += lanes_at(lower, x + wide - 1 - column, _LANES)
                total += pair * line(kernel, row)[column]
        put_before(out, x, total, width)


@compiled
def _convolve(image: Array, kernel: Array, ring: Array, out: Array) -> None:
    (height, width), (tall, wide) = image.shape, kernel.shape
    for y in range(height + tall - 1):
        _mirror_row(image, y - tall // 2, wide // 2, line(ring, y & 7))
        if y >= tall - 1:
            _convolve_row(ring, y - tall + 1, kernel, width, line(out, y - tall + 1))


def convolved(image: Array, kernel: Array) -> Array:
    ring = np.zeros((8, image.shape[1] + kernel.shape[1] + _LANES), np.float32)
    out = temporary(image.shape, np.float32)
    _convolve(floats(image), floats(kernel), ring, out)
    return out
