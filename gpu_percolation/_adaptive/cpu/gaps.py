"""`gaps.py`, compiled for the CPU."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._runtime.cpu.jit import allocating, compiled, helper, inlined
from ..._support.arrays import Floats, Integers, Mask
from ..gaps import (
    EXTREME,
    FOREIGN,
    FRINGE,
    MIN_OBJECT,
    MIN_RUN,
    MIN_UNEQUAL,
    RIM,
    SUSPECT_RUN,
    TIED_RUN,
)
from ..grid import NOWHERE
from .robust import quantile


@inlined
def _pixel(pixels: NDArray[Any], exclude: Mask, y: int, x: int) -> float:
    return np.nan if exclude.size and exclude[y, x] else np.float64(pixels[y, x])


@compiled
def read_edges(
    pixels: NDArray[Any], exclude: Mask, places: Integers
) -> tuple[Floats, Integers, Integers, Floats]:
    """Return each run's value, length and depth, and the finite pixels at these (2, n) places."""
    height, width = pixels.shape
    value = np.full(2 * (height + width), np.nan)
    length, depth = np.zeros(len(value), np.int32), np.zeros(len(value), np.int32)
    for run in range(len(value)):
        in_row = run < 2 * height
        first, lines, span = (0, height, width) if in_row else (2 * height, width, height)
        edge, along = divmod(run - first, lines)
        for step in range(span):
            inward = span - 1 - step if edge else step
            y, x = (along, inward) if in_row else (inward, along)
            pixel = _pixel(pixels, exclude, y, x)
            if pixel != pixel:
                continue
            if length[run] and pixel != value[run]:
                break
            value[run], length[run], depth[run] = pixel, length[run] + 1, step + 1
    samples = np.full(places.shape[:2], np.nan)
    for partner in range(2):
        for i in range(places.shape[1]):
            y, x = places[partner, i, 0], places[partner, i, 1]
            pixel = np.nan if y == NOWHERE else _pixel(pixels, exclude, y, x)
            samples[partner, i] = pixel if abs(pixel) < np.inf else np.nan
    return value, length, depth, samples


@allocating
def surveyed_pairs(
    samples: Floats, places: Integers, depths: Integers, height: int, width: int
) -> tuple[Floats, Floats, int, int]:
    """Return the numbers of equal and of unequal pairs too."""
    outside = samples.copy()
    for partner in range(2):
        for i in range(samples.shape[1]):
            y, x = places[partner, i, 0], places[partner, i, 1]
            across = depths[y] <= x < width - depths[height + y]
            if not (
                across and depths[2 * height + x] <= y < height - depths[2 * height + width + x]
            ):
                outside[partner, i] = np.nan
    own, steps, equal, unequal = outside[0], outside[1], 0, 0
    for i in range(len(own)):
        steps[i] -= own[i]
        equal, unequal = equal + (steps[i] == 0), unequal + (abs(steps[i]) > 0)
    return own, steps, equal, unequal


@helper
def _judge_patches(
    value: Floats,
    length: Integers,
    depth: Integers,
    gaps: Integers,
    span: int,
    corner: float,
    picture: Any,
    doubtful: Mask,
) -> None:
    """Take the runs of one edge, and clear the gaps that are objects."""
    low, usual, high = picture
    start = 0
    while start < len(value):
        stop, deepest, shallowest, count, area = start, 0, span, 0, 0
        while stop == start or (stop < len(value) and value[stop] == value[start]):
            deepest, shallowest = max(deepest, depth[stop]), min(shallowest, depth[stop])
            count, area = count + (gaps[stop] > 0), area + (gaps[stop] > 0) * length[stop]
            stop += 1
        at_start, at_end, own = start == 0, stop == len(value), value[start]
        extreme = (int(own >= high) - int(own <= low)) * (own != usual)
        if extreme and not (deepest == span or (at_start and at_end) or own == corner):
            if extreme > 0 and deepest > shallowest + 1 and not (at_start or at_end):
                for run in range(start, stop):
                    gaps[run] = 0
            elif count > 1 and area >= MIN_OBJECT:
                doubtful[int(extreme < 0)] = True
        start = stop


@allocating
def find_gaps(
    value: Floats,
    length: Integers,
    depth: Integers,
    samples: Floats,
    places: Integers,
    height: int,
    width: int,
) -> tuple[Integers, Mask]:
    gaps, doubtful = np.zeros(len(value), np.int32), np.zeros(2, np.bool_)
    everything, _, all_equal, all_unequal = surveyed_pairs(samples, places, gaps, height, width)
    for run in range(len(gaps)):
        gaps[run] = depth[run] * (length[run] >= SUSPECT_RUN)
    picture, _, equal, unequal = surveyed_pairs(samples, places, gaps, height, width)
    if unequal <= MIN_UNEQUAL * (all_equal + all_unequal):
        usual, any_finite = quantile(everything, 0.5), False
        for i in range(len(everything)):
            any_finite |= everything[i] == everything[i]
        for run in range(len(gaps)):
            crosses = depth[run] == (width if run < 2 * height else height)
            gaps[run] *= crosses and value[run] != usual and any_finite
        return gaps, doubtful

    low, high = quantile(picture, EXTREME), quantile(picture, 1 - EXTREME)
    for run in range(len(gaps)):
        is_native = abs(value[run] - low / 2 - high / 2) <= FOREIGN * (high - low)
        is_gap = length[run] >= MIN_RUN + TIED_RUN * equal / unequal * is_native
        rim = FRINGE if value[run] == low or value[run] == high else RIM
        gaps[run] = (depth[run] + rim) * is_gap
    alike = value[0] == value[height - 1] == value[height] == value[2 * height - 1]
    corner, ranges = value[0] if alike else np.nan, (low, quantile(picture, 0.5), high)
    start = 0
    for count, span in ((height, width), (height, width), (width, height), (width, height)):
        edge, start = slice(start, start + count), start + count
        _judge_patches(
            value[edge], length[edge], depth[edge], gaps[edge], span, corner, ranges, doubtful
        )
    return gaps, doubtful
