"""Find an order statistic of each image in about one pass over its pixels.

A sample, or the image before, brackets the value. One pass counts the pixels outside the bracket
and collects the few inside it, and a histogram search finishes among those. A bracket that misses
only costs another pass. Keys are handled as places: their distance from the least key, with the
top bit flipped so that signed comparison orders them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.batch import Batch
from ..._runtime.cpu.jit import (
    Pointer,
    advance,
    bytes_at,
    clear_bytes,
    compiled,
    helper,
    popcount,
    prefetch,
    raw,
    shift_down,
    trailing_zeros,
)
from ..._runtime.cpu.scratch import scratch
from ..._runtime.cpu.values import Values, memory_of
from ..._runtime.cpu.vectors import key_above, test_1, test_64
from ..._runtime.rule import ANY, black, key_dtype, rule_for_all, rule_for_white, rules_for
from ..._support import threads
from ..oracle import Ranked

_TOP_BIT = -(2**63)
_BUCKETS = 512
_BYTE = (0,)
_FEW_SHARES = 2  # For more, one histogram is quicker than a pass for each.


class _Image(NamedTuple):
    pixel: tuple[int, ...]  # an item for each byte of a pixel
    address: int
    mask: int  # an address, or 0
    length: int
    least: int  # the least key
    whole: int  # from there to the greatest
    fold: int


@helper
def _select(places: Pointer, count: int, index: int, tally: Pointer) -> tuple[int, int, int]:
    """Return the place with this index in ascending order, and how many are less and equal."""
    less = 0
    while True:
        low = high = places[0]
        for i in range(count):
            low, high = min(low, places[i]), max(high, places[i])
        if low == high:
            return low, less, count
        shift, buckets = 0, _BUCKETS if count > 64 else 16
        while shift_down(high - low, shift) & -buckets:
            shift += 1
        clear_bytes(tally, 8 * buckets)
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


@helper
def _bracket(image: _Image, share: float, places: Pointer, tally: Pointer) -> tuple[int, int]:
    """Return two places that very likely have `share` of the usable pixels between them and 0."""
    pixel, address, mask, length, least, whole, fold = image
    row, taken = bytes_at(address), 0
    draws = int(length ** (2 / 3) / 2) if length > 2048 else 0
    for draw in range(draws):
        x = (draw * 0x9E3779B9 & 0xFFFFFFFF) * length >> 32
        places[taken] = places[draws + taken] = key_above(pixel, row, x, least, fold) ^ _TOP_BIT
        taken += test_1(pixel, row, x, least, whole, fold) & ~int(
            mask != 0 and bytes_at(mask)[x] != 0
        )
    margin = 3 * np.sqrt(taken * share * (1 - share)) + 2
    below, above = int(share * taken - margin), int(share * taken + margin)
    low = _select(places, taken, below, tally)[0] if below > 0 else _TOP_BIT
    high = (
        _select(advance(places, draws), taken, above, tally)[0]
        if above < taken
        else whole ^ _TOP_BIT
    )
    return low, high


@helper
def _count(image: _Image, low: int, high: int, places: Pointer) -> tuple[int, int, int, int, int]:
    """Count the usable pixels, and those under and up to each place. Collect those between."""
    pixel, address, mask, length, least, whole, fold = image
    row = bytes_at(address)
    low = low ^ _TOP_BIT
    high = high ^ _TOP_BIT
    usable = under_low = to_low = under_high = to_high = inside = x = 0
    while x < length:
        if x + 64 <= length:
            for line in range(len(pixel)):
                prefetch(address + x * len(pixel) + 64 * line + 2048)
            step = 64
            kept = test_64(_BYTE, bytes_at(mask), x, 0, 0) if mask else -1
            up_to_low = test_64(pixel, row, x, least, low, fold)
            from_high = test_64(pixel, row, x, least + high, whole - high, fold)
            within = test_64(pixel, row, x, least + low, high - low, fold)
        else:
            step = 1
            kept = test_1(_BYTE, bytes_at(mask), x, 0, 0) if mask else -1
            up_to_low = test_1(pixel, row, x, least, low, fold)
            from_high = test_1(pixel, row, x, least + high, whole - high, fold)
            within = test_1(pixel, row, x, least + low, high - low, fold)
        kept &= up_to_low | within | from_high
        usable += popcount(kept)
        under_low += popcount(kept & up_to_low & ~within)
        to_low += popcount(kept & up_to_low)
        under_high += popcount(kept & ~from_high)
        to_high += popcount(kept & (up_to_low | within))
        between = kept & ~up_to_low & ~from_high
        # The first is stored even if there is none, which saves a branch that no one can predict.
        while True:
            at = x + (trailing_zeros(between) & 63)
            places[inside] = key_above(pixel, row, at, least, fold) ^ _TOP_BIT
            inside += between != 0
            between &= between - 1
            if not between:
                break
        x += step
    return usable, under_low, to_low, under_high, to_high


@compiled
def _rank(
    pixel: tuple[int, ...],
    memory: tuple[int, int, int, int],
    length: int,
    keys: tuple[int, int, int],
    share: float,
    dark: bool,
    work: NDArray[np.int64],
    found: NDArray[np.int64],
) -> None:
    least, whole, fold = keys
    tally = raw(work)
    places = advance(raw(work), _BUCKETS)
    last = whole ^ _TOP_BIT
    low = high = misses = 0
    for number in range(len(found)):
        address, mask = memory[0] + number * memory[1], memory[2] + number * memory[3]
        image = _Image(pixel, address, mask, length, least, whole, fold)
        guessed = number > 0 and misses <= number // 4
        if not guessed:
            low, high = _bracket(image, share if dark else 1 - share, places, tally)
        while True:
            usable, under_low, to_low, under_high, to_high = _count(image, low, high, places)
            wanted = max(1, int(share * usable + 0.5))
            index = wanted - 1 if dark else usable - wanted
            if under_low <= index < to_high or not usable:
                break
            if guessed:
                guessed, misses = False, misses + 1
                low, high = _bracket(image, share if dark else 1 - share, places, tally)
            else:
                low, high = (_TOP_BIT, low) if index < under_low else (high, last)
        if index < to_low or not usable:
            place, less, through = low, under_low, to_low
        elif index >= under_high:
            place, less, through = high, under_high, to_high
        else:
            place, less, equal = _select(places, under_high - to_low, index - to_low, tally)
            less, through = to_low + less, to_low + less + equal
        key = (place ^ _TOP_BIT) + least
        found[number, 0] = key ^ fold if key < 0 else key
        found[number, 3] = usable
        found[number, 1] = less if dark else usable - through
        found[number, 2] = through if dark else usable - less
        # Like noise moves the value by about √length pixels from one image to the next.
        slack = 2.5 * np.sqrt(length)
        density = (to_high - under_low + 1) / (2.0 * shift_down(high - low, 1) + 1)
        reach = (
            0 if less + slack < index < through - slack else int(min(slack / density, 2.0**61)) + 1
        )
        low = place - reach if place > _TOP_BIT + reach else _TOP_BIT
        high = place + reach if last > _TOP_BIT + reach and place < last - reach else last


def _in_one_piece(images: NDArray[Any]) -> NDArray[Any]:
    if images[0].flags.c_contiguous and images.dtype.isnative:
        return images
    return np.ascontiguousarray(images, images.dtype.newbyteorder("="))


def _counts_at_zero(batch: Batch, index: int, white_only: bool) -> tuple[int, int]:
    """Keys put -0.0 below 0.0, and rounding makes both, but a threshold takes them as one."""
    one = batch.part(slice(index, index + 1))
    beyond = one.images < 0 if batch.dark else one.images > 0
    level = one.images == 0
    for left_out in (
        one.exclude,
        black(one.images, one.threshold, one.dark) if white_only else None,
    ):
        if left_out is not None:
            beyond, level = beyond & ~left_out, level & ~left_out
    return int(np.count_nonzero(beyond)), int(np.count_nonzero(beyond | level))


def _one_share_at_a_time(batch: Batch, shares: Sequence[float], white_only: bool = False) -> Ranked:
    count, height, width = batch.images.shape
    dtype = batch.images.dtype.newbyteorder("=")
    length = height * width
    found = np.zeros((len(shares), count, 4), np.int64)

    def work(span: slice) -> None:
        rule = rule_for_all(dtype)
        if white_only:
            rule = rule_for_white(rules_for(batch.part(span))[0], dtype, batch.dark)
        images = _in_one_piece(batch.images[span])
        mask = None if batch.exclude is None else _in_one_piece(batch.exclude[span])
        memory = *memory_of(images)[:2], *memory_of(mask)[:2]
        places = scratch("places", _BUCKETS + length + 1, np.int64)
        pixel = (0,) * dtype.itemsize
        for share, rows in zip(shares if rule[ANY] else (), found, strict=False):
            _rank(pixel, memory, length, rule[:3], float(share), batch.dark, places, rows[span])

    own_rules = white_only and batch.per_image
    threads.run_all(work, threads.spans(count, 1) if own_rules else threads.shares(count, length))
    bits, beyond, reached, usable = found.T
    values = bits != 0 if dtype.kind == "b" else bits.astype(key_dtype(dtype)).view(dtype)
    if dtype.kind == "f" and np.count_nonzero(values) < values.size:
        for index in np.flatnonzero((values == 0).any(axis=1) & (usable[:, 0] > 0)).tolist():
            at_zero = index, values[index] == 0
            beyond[at_zero], reached[at_zero] = _counts_at_zero(batch, index, white_only)
    return Ranked(values, beyond, reached, usable)


def _from_histograms(batch: Batch, shares: Sequence[float]) -> Ranked:
    from .histograms import rank_image

    count, height, width = batch.images.shape
    values, counts = np.empty((count, len(shares))), np.empty((count, len(shares), 3), np.int64)

    def work(span: slice) -> None:
        source = Values.of(batch.part(span))
        for index in range(span.start, span.stop):
            if not rank_image(
                source, index - span.start, np.array(shares), values[index], counts[index]
            ):
                ranked = _one_share_at_a_time(batch.part(slice(index, index + 1)), shares)
                values[index] = ranked.value
                counts[index] = np.stack(ranked[1:], axis=2)

    threads.run_all(work, threads.shares(count, height * width))
    return Ranked(values.astype(batch.images.dtype.newbyteorder("=")), *counts.transpose(2, 0, 1))


def rank(batch: Batch, shares: Sequence[float], white_only: bool = False) -> Ranked:
    dtype = batch.images.dtype
    fits_floats = dtype.kind == "f" or dtype.itemsize < 8
    if len(shares) > _FEW_SHARES and fits_floats and not (white_only or batch.dark):
        return _from_histograms(batch, shares)
    return _one_share_at_a_time(batch, shares, white_only)
