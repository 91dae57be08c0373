"""`robust.py`, compiled for the CPU.

Sorting spends its time on mispredicted branches. So a long array is searched by counting the values
under a limit, and short ones go through a sorting network, many side by side.
"""

import functools
import math
from typing import Any

import numpy as np

from ..._runtime.cpu.jit import Pointer, advance, compiled, helper, popcount, raw, summing
from ..._runtime.cpu.lanes import (
    bits_of,
    greater,
    lane,
    lanes_at,
    lesser,
    put_before,
    where,
    zeros_like,
)
from ..._runtime.cpu.values import flags, floats, line
from ..._support.arrays import Array
from .. import robust
from ..robust import CLIP, CLIPPED_SIGMA, MAD_TO_SIGMA, SAMPLES

_LANES = 16
_MAX_IN_NETWORK = 64
_PLAIN_HALVINGS = 16  # More than so many mean ties or far outliers.


def _reals(values: Array) -> Array:
    return floats(values, np.float32 if values.dtype == np.float32 else np.float64)


def _room_for(values: Array) -> Array:
    return np.empty(values.shape[-1] + _LANES, values.dtype)


@helper
def _pad(values: Pointer, count: int, sizes: bool, out: Pointer) -> int:
    """Copy values or their sizes, and then NaN up to whole vectors. Return that length."""
    for i in range(count):
        out[i] = abs(values[i]) if sizes else values[i]
    for i in range(count, count + _LANES):
        out[i] = np.nan
    return count + -count % _LANES


@helper
def _count_up_to(values: Pointer, length: int, limit: float) -> int:
    count = 0
    for i in range(0, length, _LANES):
        count += popcount(bits_of(lanes_at(values, i, _LANES) <= limit))
    return count


@helper
def _nearest(values: Pointer, length: int, low: float, high: float) -> tuple[Any, Any]:
    """Return the least value above `low`, and the greatest that is not above `high`."""
    least = zeros_like(lanes_at(values, 0, _LANES)) + np.inf
    most = zeros_like(least) - np.inf
    for i in range(0, length, _LANES):
        lanes = lanes_at(values, i, _LANES)
        least = lesser(where(lanes > low, lanes, np.inf), least)
        most = greater(where(lanes <= high, lanes, -np.inf), most)
    above, below = lane(least, 0), lane(most, 0)
    for i in range(1, _LANES):
        above = min(above, lane(least, i))
        below = max(below, lane(most, i))
    return above, below


@helper
def _select(values: Pointer, length: int, index: int) -> Any:
    """Return the value at this index among those that are not NaN."""
    low, high = _nearest(values, length, -np.inf, np.inf)
    zeros, halvings = zeros_like(lanes_at(values, 0, _LANES)), 0
    while low < high:
        middle = lane(zeros + (low / 2 + high / 2), 0)  # This rounds it to the values' type.
        middle = middle if middle < high else low
        count = _count_up_to(values, length, middle)
        halvings += 1
        if count == index or count == index + 1 or halvings > _PLAIN_HALVINGS:
            above, below = _nearest(values, length, middle, middle)
            if count == index or count == index + 1:
                return above if count == index else below
            low, high = (low, below) if count > index else (above, high)
        elif count > index:
            high = middle
        else:
            low = middle
    return high


@compiled
def nth_in_room(values: Array, index: int, room: Array) -> float:
    length = _pad(raw(values), len(values), False, raw(room))
    return float(_select(raw(room), length, index))


def nth(values: Array, index: int) -> float:
    values = _reals(values)
    return nth_in_room(values, index, _room_for(values))


@summing
def _clipped_squares(sizes: Pointer, count: int, unit: float) -> float:
    total, scale = 0.0, 1 / unit
    for i in range(count):
        size = sizes[i] * scale
        total += size * size if size < CLIP else CLIP * CLIP
    return total


@compiled
def _spread(values: Array, of_inliers: bool, room: Array) -> float:
    count, sizes = len(values), raw(room)
    length = _pad(raw(values), count, True, sizes)
    sigma = MAD_TO_SIGMA * float(_select(sizes, length, count // 2)) if count else 0.0
    if not of_inliers and sigma:
        return sigma * math.sqrt(_clipped_squares(sizes, count, sigma) / count) / CLIPPED_SIGMA
    for _ in range(2 if sigma else 0):
        inliers = _count_up_to(sizes, length, 3 * sigma)
        sigma = MAD_TO_SIGMA * float(_select(sizes, length, inliers // 2))
    return sigma


def spread(values: Array) -> float:
    values = _reals(values)
    return _spread(values, False, _room_for(values))


def inlier_spread(values: Array) -> float:
    values = _reals(values)
    return _spread(values, True, _room_for(values))


@functools.cache
def _network(length: int) -> Array:
    """Return the pairs of places that Batcher's merge exchange compares, to sort so many values."""
    pairs = []
    top = bit = (1 << (length - 1).bit_length()) // 2
    while bit:
        limit, wanted, distance = top, 0, bit
        while distance:
            pairs += [(i, i + distance) for i in range(length - distance) if i & bit == wanted]
            distance, limit, wanted = limit - bit, limit // 2, bit
        bit //= 2
    return np.array(pairs, np.int64).reshape(-1, 2)


@compiled
def _short_medians(rows: Array, network: Array, work: Array, out: Array) -> None:
    """`work` holds a row in each of its columns."""
    count, length = rows.shape
    for first in range(0, count, _LANES):
        for own in range(_LANES):
            row = line(rows, min(first + own, count - 1))
            for i in range(length):
                raw(work)[i * _LANES + own] = row[i]
        numbers = zeros_like(lanes_at(raw(work), 0, _LANES))
        for i in range(length):
            lanes = lanes_at(line(work, i), 0, _LANES)
            numbers += where(lanes == lanes, zeros_like(lanes) + 1, 0)
            put_before(line(work, i), 0, lesser(lanes, np.inf) + 0.0, _LANES)
        for pair in range(len(network)):
            early, late = line(work, line(network, pair)[0]), line(work, line(network, pair)[1])
            one, other = lanes_at(early, 0, _LANES), lanes_at(late, 0, _LANES)
            # Adding 0 keeps LLVM from making this a masked store, which AMD's CPUs do slowly.
            put_before(early, 0, lesser(one, other) + 0.0, _LANES)
            put_before(late, 0, greater(one, other), _LANES)
        for own in range(min(_LANES, count - first)):
            known, column = int(lane(numbers, own)), advance(raw(work), own)
            low, high = column[max(known - 1, 0) // 2 * _LANES], column[known // 2 * _LANES]
            out[first + own] = low / 2 + high / 2 if known else np.nan


@compiled
def _long_medians(rows: Array, room: Array, out: Array) -> None:
    for y in range(len(rows)):
        length = _pad(line(rows, y), rows.shape[1], False, raw(room))
        known = _count_up_to(raw(room), length, np.inf)
        low = high = _select(raw(room), length, known // 2)
        if known & 1 == 0:
            low = _select(raw(room), length, known // 2 - 1)
        out[y] = low / 2 + high / 2 if known else np.nan


def medians(values: Array) -> Array:
    rows = _reals(values.reshape(-1, length := values.shape[-1]))
    out = np.empty(len(rows), rows.dtype)
    if length <= _MAX_IN_NETWORK:
        _short_medians(rows, _network(length), np.empty((length, _LANES), rows.dtype), out)
    else:
        _long_medians(rows, _room_for(rows), out)
    return out.reshape(values.shape[:-1])


def step_through(usable: Array, about: int) -> tuple[int, int]:
    """Return the step of `robust.places`, and the most places that it can meet."""
    step = robust.sampling_step(int(np.count_nonzero(usable)), usable.shape[1], about)
    return step, usable.size // step + 1


@compiled
def _gather(image: Array, usable: Array, step: int, out: Array) -> int:
    count = 0
    for place in range(0, image.size, step):
        raw(out)[count] = raw(image)[place]
        count += raw(usable)[place] != 0
    return count


def sample(image: Array, usable: Array, about: int = SAMPLES) -> Array:
    if image.dtype != np.float32:
        return robust.sample.on("numpy")(image, usable, about)
    step, most = step_through(usable, about)
    out = np.empty(most, np.float32)
    return out[: _gather(floats(image), flags(usable), step, out)]
