"""Find an order statistic of each image in about one pass over its pixels.

A sample brackets the value. One pass counts the pixels outside the bracket and collects the few
inside it, and a histogram search finishes among those. Keys are handled as places: their distance
from the least key, with the top bit flipped so that signed comparison orders them.
"""

import numpy as np

from ..._support import threads
from ..._support.arrays import Array
from ..protocol import Batch, Ranked
from ..rule import rule_for_all, values_of
from .jit import (
    Pointer,
    bytes_at,
    clear_bytes,
    compiled,
    helper,
    popcount,
    raw,
    shift_down,
    trailing_zeros,
)
from .scratch import scratch
from .vectors import key_above, test_1, test_64

_TOP_BIT = -(2**63)
_BUCKETS = 512
_BYTE = (0,)


@helper
def _select(places: Pointer, count: int, index: int, tally: Pointer) -> tuple[int, int, int]:
    """Return the place with this index in ascending order, how many are less, and how many equal."""
    less = 0
    while True:
        low = high = places[0]
        for i in range(count):
            low, high = min(low, places[i]), max(high, places[i])
        if low == high:
            return low, less, count
        shift = 0
        while shift_down(high - low, shift) & -_BUCKETS:
            shift += 1
        clear_bytes(tally, 8 * _BUCKETS)
        for i in range(count):
            tally[shift_down(places[i] - low, shift)] += 1
        bucket = 0
        while less + tally[bucket] <= index:
            less += tally[bucket]
            bucket += 1
        kept = 0
        for i in range(count):
            if shift_down(places[i] - low, shift) == bucket:
                places[kept] = places[i]
                kept += 1
        count = kept


@compiled
def _rank(
    pixel: tuple[int, ...],
    memory: tuple[int, int, int, int],
    length: int,
    keys: tuple[int, int, int],
    share: float,
    dark: bool,
    work: Array,
    found: Array,
) -> None:
    least, whole, fold = keys
    tally, places = raw(work), raw(work[_BUCKETS:])
    draws = int(length ** (2 / 3) / 2) if length > 2048 else 0
    for image in range(len(found)):
        row = bytes_at(memory[0] + image * memory[1])
        masked, mask = memory[2] != 0, bytes_at(memory[2] + image * memory[3])
        low, high = 0, whole
        for side in range(2):
            taken = 0
            for draw in range(draws):
                x = (draw * 0x9E3779B9 & 0xFFFFFFFF) * length >> 32
                places[taken] = key_above(pixel, row, x, least, fold) ^ _TOP_BIT
                taken += test_1(pixel, row, x, least, whole, fold) & ~int(masked and mask[x] != 0)
            margin = (2 * side - 1) * (3 * np.sqrt(taken * share * (1 - share)) + 2)
            index = int((share if dark else 1 - share) * taken + margin)
            if 0 <= index < taken:
                edge = _select(places, taken, index, tally)[0] ^ _TOP_BIT
                low, high = (low, edge) if side else (edge, high)
        while True:
            usable = under_low = to_low = under_high = to_high = inside = 0
            x = 0
            while x < length:
                if x + 64 <= length:
                    step, kept = 64, test_64(_BYTE, mask, x, 0, 0) if masked else -1
                    up_to_low = test_64(pixel, row, x, least, low, fold)
                    from_low = test_64(pixel, row, x, least + low, whole - low, fold)
                    up_to_high = test_64(pixel, row, x, least, high, fold)
                    from_high = test_64(pixel, row, x, least + high, whole - high, fold)
                else:
                    step, kept = 1, test_1(_BYTE, mask, x, 0, 0) if masked else -1
                    up_to_low = test_1(pixel, row, x, least, low, fold)
                    from_low = test_1(pixel, row, x, least + low, whole - low, fold)
                    up_to_high = test_1(pixel, row, x, least, high, fold)
                    from_high = test_1(pixel, row, x, least + high, whole - high, fold)
                kept &= up_to_high | from_high
                usable += popcount(kept)
                under_low += popcount(kept & ~from_low)
                to_low += popcount(kept & up_to_low)
                under_high += popcount(kept & ~from_high)
                to_high += popcount(kept & up_to_high)
                between = kept & ~up_to_low & ~from_high
                while between:
                    at = x + trailing_zeros(between)
                    places[inside] = key_above(pixel, row, at, least, fold) ^ _TOP_BIT
                    inside += 1
                    between &= between - 1
                x += step
            wanted = max(1, int(share * usable + 0.5))
            index = wanted - 1 if dark else usable - wanted
            if under_low <= index < to_high or not usable:
                break
            low, high = (0, low) if index < under_low else (high, whole)
        if index < to_low or not usable:
            value, less, through = low, under_low, to_low
        elif index >= under_high:
            value, less, through = high, under_high, to_high
        else:
            value, less, equal = _select(places, inside, index - to_low, tally)
            value, less, through = value ^ _TOP_BIT, to_low + less, to_low + less + equal
        found[image, 0], found[image, 3] = value + least, usable
        found[image, 1] = less if dark else usable - through
        found[image, 2] = through if dark else usable - less


def _in_one_piece(images: Array) -> Array:
    if images[0].flags.c_contiguous and images.dtype.isnative:
        return images
    return np.ascontiguousarray(images, images.dtype.newbyteorder("="))


def rank(batch: Batch, share: float) -> Ranked:
    count, height, width = batch.images.shape
    dtype = batch.images.dtype.newbyteorder("=")
    keys = rule_for_all(dtype)[:3]
    found = np.empty((count, 4), np.int64)

    def work(span: slice) -> None:
        images = _in_one_piece(batch.images[span])
        mask = None if batch.exclude is None else _in_one_piece(batch.exclude[span])
        mask_memory = (0, 0) if mask is None else (mask.ctypes.data, mask.strides[0])
        memory = (images.ctypes.data, images.strides[0], *mask_memory)
        places = scratch("places", _BUCKETS + height * width + 1, np.int64)
        pixel = (0,) * dtype.itemsize
        _rank(pixel, memory, height * width, keys, float(share), batch.dark, places, found[span])

    threads.run_all(work, threads.shares(count, height * width))
    return Ranked(values_of(found[:, 0], dtype), *found[:, 1:].T)
