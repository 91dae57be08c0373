"""`extremes.py`, compiled for the CPU."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._runtime.cpu.jit import compiled, helper, trailing_zeros
from ..._runtime.cpu.lanes import as_floats, bits_of, lanes_before
from ..._runtime.cpu.values import Memory, Source, row_of, value_at
from ..._support.arrays import Floats
from ..diagnostics import DIAGNOSTICS, SHOWN
from ..extremes import CHANCE, LINE_SAMPLES, MAX_TIES, MIN_RUN, MIN_TIES, TILES_FOR_A_NOISY
from ..tiles import SIDE
from .tiles import evenly

_LANES = 32
_CONSTANT, _SPOT = DIAGNOSTICS.index("constant"), DIAGNOSTICS.index("spot")
_PAIRS = SIDE * (SIDE - 1)


@helper
def _constant_run(source: Source, top: int, left: int, height: int, width: int) -> int:
    """Return how many usable samples a rectangle has if they are all equal, and otherwise 0."""
    rows, columns = min(height, LINE_SAMPLES), min(width, LINE_SAMPLES)
    first, usable = np.nan, 0
    for row in range(rows):
        y = top + evenly(row, rows, height) if row else top
        for column in range(columns):
            value = value_at(source, y, left + evenly(column, columns, width) if column else left)
            if value == value:
                if usable and value != first:
                    return 0
                first, usable = value, usable + 1
    return usable


@helper
def _ties_in_tile(source: Source, top: int, left: int) -> int:
    same = 0
    for y in range(top, top + SIDE):
        for x in range(left, left + SIDE - 1):
            same += value_at(source, y, x) == value_at(source, y, x + 1)
    return same


@helper
def _constant_at_edge(source: Source, shape: tuple[int, int], grid: tuple[int, int]) -> bool:
    (height, width), (down, across), longest = shape, grid, 0
    for y in range(height):
        longest = max(longest, _constant_run(source, y, 0, 1, width))
    for x in range(width):
        longest = max(longest, _constant_run(source, 0, x, height, 1))
    for row in range(down):
        top = evenly(row, down, height - SIDE + 1)
        for column in range(0, across, 1 if row in (0, down - 1) else max(1, across - 1)):
            left = evenly(column, across, width - SIDE + 1)
            longest = max(longest, _constant_run(source, top, left, SIDE, SIDE))
    if longest < MIN_RUN:
        return False
    noisy, ties = 0, 0
    for tile in range(down * across):
        top = evenly(tile // across, down, height - SIDE + 1)
        left = evenly(tile % across, across, width - SIDE + 1)
        same = _ties_in_tile(source, top, left)
        first = value_at(source, top, left)
        if same < _PAIRS and first == first:
            noisy, ties = noisy + 1, ties + same
    chance = min(max(ties / max(_PAIRS * noisy, 1), MIN_TIES), MAX_TIES)
    least = 1 + 2 * math.log(CHANCE / (height + width)) / math.log(chance)
    return longest >= least and TILES_FOR_A_NOISY * noisy > down * across


@compiled
def find_constants(
    like: NDArray[Any],
    pixels: Memory,
    mask: Memory,
    shape: tuple[int, int],
    grid: tuple[int, int],
    diagnostics: Floats,
) -> None:
    for image in range(len(diagnostics)):
        diagnostics[image, _CONSTANT] = SHOWN * _constant_at_edge(
            (like, pixels, mask, image), shape, grid
        )


@helper
def _both_beyond(source: Source, y: int, x: int, sign: float, limit: float) -> bool:
    return bool(sign * value_at(source, y, x) > limit and sign * value_at(source, y, x + 1) > limit)


@helper
def _has_spot(source: Source, shape: tuple[int, int], sign: float, limit: float) -> bool:
    """Every spot has two pixels side by side in an odd row, which noise seldom has."""
    (like, pixels, _, image), (height, width) = source, shape
    for y in range(1, height, 2):
        row = row_of(like, pixels, image, y)
        for first in range(0, width - 1, _LANES - 1):  # The stretches overlap by a pixel.
            beyond = bits_of(as_floats(lanes_before(row, first, _LANES, width)) * sign > limit)
            pairs = beyond & (beyond >> 1)
            while pairs:
                x, pairs = first + trailing_zeros(pairs), pairs & (pairs - 1)
                if x + 1 < width and _both_beyond(source, y, x, sign, limit):
                    for other in range(y - 1, min(y + 2, height), 2):
                        if _both_beyond(source, other, x, sign, limit):
                            return True
    return False


@compiled
def find_spots(
    like: NDArray[Any],
    pixels: Memory,
    mask: Memory,
    shape: tuple[int, int],
    limits: Floats,
    diagnostics: Floats,
) -> None:
    """`limits` has an upper and a lower one for each image, which are NaN if not wanted."""
    for image in range(len(diagnostics)):
        for side in range(2):
            sign, limit = 1.0 - 2 * side, limits[image, side]
            if limit == limit and _has_spot((like, pixels, mask, image), shape, sign, sign * limit):
                diagnostics[image, _SPOT] = SHOWN
