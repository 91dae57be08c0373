"""Find several order statistics of an image from one histogram.

Bins are linear in the value, over a range that a sample gives. Rounding keeps them in order. Where
each bin holds one value, the counts say everything. Otherwise a second pass collects the pixels of
the few bins that hold a cut.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._numerics.cpu.fitting import numbers_first, select
from ..._runtime.cpu.jit import Pointer, advance, clear_bytes, compiled, helper, raw, trailing_zeros
from ..._runtime.cpu.lanes import (
    as_floats,
    bits_of,
    converted,
    lanes_at,
    lanes_before,
    put_before,
    where,
    zeros_like,
)
from ..._runtime.cpu.scratch import scratch
from ..._runtime.cpu.values import Memory, Values, flags_of, row_of, value_at
from ..._support.arrays import Floats

BINS = 2048
_NO_BIN = BINS - 1  # for the pixels that are not usable
_LAST_BIN = _NO_BIN - 1  # It and the first take all that lies outside the range.
_TALLIES = 4  # Equal neighbours go to different ones, so that no addition waits for the last.
_SAMPLES, _SAMPLE_MARGIN = 512, 0.04  # The margin is 3.5 standard errors of the outer cuts.
_MAX_COLLECTED = 8  # With more than one pixel in so many, `ranking.py` is quicker.
_LANES = 32


@helper
def _range(
    source: tuple[NDArray[Any], Memory, Memory, int],
    shape: tuple[int, int],
    shares: Floats,
    spare: Pointer,
) -> tuple[float, float]:
    """Return two values that very likely lie on either side of all the cuts."""
    for draw in range(_SAMPLES):
        place = (draw * 0x9E3779B9 & 0xFFFFFFFF) * (shape[0] * shape[1]) >> 32
        spare[draw] = value_at(source, place // shape[1], place % shape[1])
    count = numbers_first(spare, _SAMPLES, spare)
    least = 1.0
    most = 0.0
    for share in shares:
        least, most = min(least, share), max(most, share)
    if not count:
        return 0.0, 0.0
    low = select(spare, 0, count, int(max(0.0, 1 - most - _SAMPLE_MARGIN) * count))
    return low, select(spare, 0, count, min(int((1 - least + _SAMPLE_MARGIN) * count), count - 1))


@helper
def _bin_row(row: Pointer, width: int, low: float, scale: float, bins: Pointer) -> None:
    for x in range(0, width, _LANES):
        place = (as_floats(lanes_before(row, x, _LANES, width)) - low) * scale + 1
        place = where(place > _LAST_BIN, _LAST_BIN, where(place < 0, 0, place))
        put_before(bins, x, converted(where(place == place, place, _NO_BIN), np.int32), width)


@helper
def _count(bins: Pointer, count: int, tallies: Pointer) -> None:
    second = advance(tallies, BINS)
    third = advance(tallies, 2 * BINS)
    fourth = advance(tallies, 3 * BINS)
    for i in range(count >> 2):
        a, b, c, d = bins[4 * i], bins[4 * i + 1], bins[4 * i + 2], bins[4 * i + 3]
        tallies[a] += 1
        second[b] += 1
        third[c] += 1
        fourth[d] += 1
    for i in range(count & -4, count):
        tallies[bins[i]] += 1


@helper
def _collect(
    row: Pointer, bins: Pointer, width: int, wanted: Pointer, cuts: int, ends: Pointer, out: Pointer
) -> None:
    """Copy each pixel that is in a wanted bin to that bin's end in `out`."""
    for x in range(0, width, _LANES):
        own = lanes_at(bins, x, _LANES)
        mask = zeros_like(own)
        for cut in range(cuts):
            mask |= own == wanted[cut]
        word = bits_of(mask) & ((1 << min(_LANES, width - x)) - 1)
        while word:
            at = x + trailing_zeros(word)
            word &= word - 1
            out[ends[bins[at]]] = row[at]
            ends[bins[at]] += 1


@compiled
def _rank_image(
    like: NDArray[Any],
    pixels: Memory,
    mask: Memory,
    image: int,
    shape: tuple[int, int],
    shares: Floats,
    whole_numbers: bool,
    room: tuple[NDArray[np.int16], NDArray[np.int32], Floats],
    values: Floats,
    counts: NDArray[np.int64],
) -> bool:
    """Write the brightest-first order statistics and their counts. Return False to give up."""
    (height, width), cuts = shape, len(shares)
    bins, tallies, collected = raw(room[0]), raw(room[1]), raw(room[2])
    low, high = _range((like, pixels, mask, image), shape, shares, collected)
    exact = whole_numbers and high - low < BINS // 2
    low, scale = (low - BINS // 4, 1.0) if exact else (low, (BINS - 3) / (high - low))
    if not 1e-30 < scale < 1e30:
        return False
    clear_bytes(tallies, 4 * _TALLIES * BINS)
    for y in range(height):
        own, flags = advance(bins, y * width), flags_of(mask, image, y)
        _bin_row(row_of(like, pixels, image, y), width, low, scale, own)
        for x in range(0, width if mask[0] else 0, _LANES):
            excluded = lanes_before(flags, x, _LANES, width) != 0
            put_before(own, x, where(excluded, _NO_BIN, lanes_at(own, x, _LANES)), width)
        _count(own, width, tallies)
    below = advance(tallies, BINS)
    ends = advance(tallies, 2 * BINS)
    wanted = advance(tallies, 3 * BINS)
    usable = 0
    for number in range(_NO_BIN):
        tallies[number] += below[number] + ends[number] + wanted[number]
        below[number], ends[number] = usable, -1
        usable += tallies[number]

    taken = 0
    for cut in range(cuts):
        counts[cut, 0] = usable - max(1, int(shares[cut] * usable + 0.5))
        number = 0
        while number < _LAST_BIN and below[number + 1] <= counts[cut, 0]:
            number += 1
        wanted[cut] = number
        exact &= 0 < number < _LAST_BIN
        if ends[number] < 0:
            ends[number], taken = taken, taken + tallies[number]
    if not usable or (not exact and taken > len(room[2])):
        return False
    for y in range(0 if exact else height):
        _collect(
            row_of(like, pixels, image, y),
            advance(bins, y * width),
            width,
            wanted,
            cuts,
            ends,
            collected,
        )
    for cut in range(cuts):
        number = wanted[cut]
        value = low + number - 1
        less = below[number]
        equal = tallies[number]
        if not exact:
            start, stop = ends[number] - tallies[number], ends[number]
            value = select(collected, start, stop, start + counts[cut, 0] - less)
            equal = 0
            for i in range(start, stop):
                less, equal = less + (collected[i] < value), equal + (collected[i] == value)
        values[cut] = value
        counts[cut, 0] = usable - less - equal
        counts[cut, 1] = usable - less
        counts[cut, 2] = usable
    return True


def rank_image(
    source: Values, image: int, shares: Floats, values: Floats, counts: NDArray[np.int64]
) -> bool:
    """Fill a float64 for each share, and a row of (beyond, reached, usable), or return False."""
    shape = source.batch.images.shape[1:]
    pixels = shape[0] * shape[1]
    room = (
        scratch("bins", pixels + _LANES, np.int16),
        scratch("tallies", _TALLIES * BINS, np.int32),
        scratch("collected", max(_SAMPLES, pixels // _MAX_COLLECTED), np.float64),
    )
    whole_numbers = source.like.dtype.kind != "f"
    return _rank_image(*source.memory, image, shape, shares, whole_numbers, room, values, counts)
