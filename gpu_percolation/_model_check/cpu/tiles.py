"""`tiles.py`, compiled for the CPU. A tile's scores are kept as planes of 64 bits."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._numerics.cpu.fitting import numbers_first, select, total
from ..._runtime.cpu.jit import Pointer, advance, compiled, helper, inlined, popcount, raw
from ..._runtime.cpu.values import Memory, flags_of, row_of
from ..._runtime.cpu.vectors import above_64, at_least_64
from ..._support.arrays import Floats
from ..tiles import HIGH_SHARES, LOW_SHARES, MIN_USABLE, SIDE

PIXELS = SIDE**2  # of a tile
CUTS = 4
USABLE, PLANES = CUTS, CUTS + 1  # A plane for each cut that pixels pass, and one for the usable.


class Tiles(NamedTuple):
    """One image's tiles, in raster order."""

    down: int
    across: int
    planes: Pointer
    pixels: Pointer  # the number of usable ones, or 0 if they are too few
    mean: Pointer
    variance: Pointer
    typical_variance: float


@inlined
def evenly(number: int, count: int, length: int) -> int:
    """Return one of so many places in range(length), from the first to the last."""
    return number * (length - 1) // max(1, count - 1)


@compiled
def gather(
    like: NDArray[Any], pixels: Memory, mask: Memory, shape: tuple[int, int], out: Floats
) -> None:
    """Fill `out`, of shape (images, down, across, 64), with NaN where pixels are excluded."""
    images, down, across, _ = out.shape
    lefts = np.empty(across, np.int64)
    for column in range(across):
        lefts[column] = evenly(column, across, shape[1] - SIDE + 1)
    for image in range(images):
        for line in range(down * SIDE):
            y = evenly(line // SIDE, down, shape[0] - SIDE + 1) + line % SIDE
            first = (image * down + line // SIDE) * across * PIXELS + line % SIDE * SIDE
            for column in range(across):
                target = advance(raw(out), first + column * PIXELS)
                source = advance(row_of(like, pixels, image, y), lefts[column])
                for x in range(SIDE):
                    target[x] = source[x]
                flags = advance(flags_of(mask, image, y), lefts[column])
                for x in range(SIDE if mask[0] else 0):
                    target[x] = np.nan if flags[x] else target[x]


@helper
def ordered_sample(values: Pointer, tiles: int, step: int, out: Pointer) -> int:
    """Copy every `step`-th pixel of each tile unless it is NaN, and return how many there are."""
    count = 0
    for tile in range(tiles):
        for place in range(tile * PIXELS, (tile + 1) * PIXELS, step):
            out[count] = values[place]
            count += 1
    return numbers_first(out, count, out)


@inlined
def index_of(share: float, count: int) -> int:
    return min(int(share * count), count - 1)


@helper
def score_cuts(sample: Pointer, count: int) -> tuple[float, float, float, float]:
    """Return the four cuts, and leave the sample in order at each of them."""
    if not count:
        return np.nan, np.nan, np.nan, np.nan
    first, second = index_of(LOW_SHARES[0], count), index_of(LOW_SHARES[1], count)
    third, fourth = index_of(HIGH_SHARES[0], count), index_of(HIGH_SHARES[1], count)
    low = select(sample, 0, count, second)
    lowest = select(sample, 0, second, first)
    high = select(sample, second + 1, count, third) if third > second else low
    highest = select(sample, third + 1, count, fourth) if fourth > third else high
    return lowest, low, high, highest


@inlined
def score_total(planes: Pointer, pixels: int) -> int:
    """Return the sum of the scores of those of a tile's pixels whose bits are set."""
    lower = popcount(planes[0] & pixels) + popcount(planes[1] & pixels)
    return int(lower + popcount(planes[2] & pixels) + popcount(planes[3] & pixels))


@helper
def scored(
    values: Pointer,
    down: int,
    across: int,
    cuts: tuple[float, float, float, float],
    planes: Pointer,
    work: Pointer,
) -> Tiles:
    """Score the tiles. Their three arrays take the start of `work`."""
    tiles, varied = down * across, 0
    pixels = work
    mean = advance(work, tiles)
    variance = advance(work, 2 * tiles)
    for tile in range(tiles):
        own, at = advance(planes, PLANES * tile), PIXELS * tile
        own[0], own[1] = at_least_64(values, at, cuts[0]), at_least_64(values, at, cuts[1])
        own[2], own[3] = above_64(values, at, cuts[2]), above_64(values, at, cuts[3])
        own[USABLE] = at_least_64(values, at, -np.inf)
        usable = popcount(own[USABLE])
        scores = score_total(own, -1)
        squares = 0
        for cut in range(CUTS):
            squares += (2 * cut + 1) * popcount(own[cut])
        enough = usable >= MIN_USABLE
        pixels[tile], mean[tile] = usable * enough, scores / max(usable, 1)
        variance[tile] = (squares * usable - scores**2) / (usable * (usable - 1)) if enough else 0
        varied += variance[tile] > 0
    typical = total(variance, tiles) / varied if varied else 1.0
    return Tiles(down, across, planes, pixels, mean, variance, typical)
