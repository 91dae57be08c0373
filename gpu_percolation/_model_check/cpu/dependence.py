"""`dependence.py`, compiled for the CPU. `work` has room for a few values for each tile."""

import math

import numpy as np

from ..._numerics.cpu.fitting import median
from ..._runtime.cpu.jit import Pointer, advance, helper, inlined, popcount, shift_down
from .. import dependence as defined
from ..tiles import SIDE
from .tiles import CUTS, PLANES, USABLE, Tiles, score_total

_FIRST_ROW, _FIRST_COLUMN = 0xFF, 0x0101010101010101


@inlined
def _at_lag(planes: Pointer, downwards: bool, lag: int) -> tuple[float, int]:
    """The planes are nested, so all those in which a pair differs do so with the same sign."""
    shift = SIDE * lag if downwards else lag
    both = planes[USABLE] & shift_down(planes[USABLE], shift)
    both &= -1 if downwards else _FIRST_COLUMN * (_FIRST_ROW >> lag)
    squares = 0
    for cut in range(CUTS):
        differs = (planes[cut] ^ shift_down(planes[cut], shift)) & both
        squares += popcount(differs)
        for lower in range(cut):
            squares += 2 * popcount(differs & (planes[lower] ^ shift_down(planes[lower], shift)))
    pairs = max(1, popcount(both))
    return squares / (2 * pairs), pairs


@helper
def _along(tiles: Tiles, downwards: bool, work: Pointer) -> tuple[float, float, float]:
    """Return the excess of neighbours' likeness, its error, and the typical correlation."""
    count = tiles.down * tiles.across
    own = work
    near = advance(work, count)
    pairs = advance(work, 2 * count)
    for tile in range(count):
        near[tile], pairs[tile] = _at_lag(advance(tiles.planes, PLANES * tile), downwards, 1)
        own[tile] = 1 - near[tile] / tiles.variance[tile] if tiles.variance[tile] > 0 else np.nan
    typical = median(own, count, 0.0, advance(work, 3 * count))
    kept, squares, excess = 0.0, 0.0, 0.0
    for tile in range(count):
        if (own[tile] - typical) ** 2 * pairs[tile] < defined.EDGE_TILE**2:
            far, far_pairs = _at_lag(advance(tiles.planes, PLANES * tile), downwards, 2)
            kept += tiles.variance[tile]
            squares += tiles.variance[tile] ** 2 * (1 / pairs[tile] + 1 / far_pairs)
            excess += far - near[tile]
    kept = max(kept, 1e-6)
    return excess / kept, (math.sqrt(squares) + defined.ONE_PAIR) / kept, typical


@helper
def correlation(tiles: Tiles, work: Pointer) -> tuple[float, float]:
    """Return the strengths of smearing and of alternation."""
    varied = 0
    for tile in range(tiles.down * tiles.across):
        varied += tiles.variance[tile] > 0
    if varied < defined.MIN_TILES:
        return 0.0, 0.0
    excesses, least, squares, typical = 0.0, np.inf, 0.0, -np.inf
    for axis in range(2):
        excess, error, own = _along(tiles, axis == 0, work)
        excesses, least = excesses + excess, min(least, excess)
        squares, typical = squares + error**2, max(typical, own)
    error = math.sqrt(squares) / 2
    limit = max(defined.FAINT_EDGES + defined.Z_LIMIT * error, defined.MIN_CORRELATION)
    wide = typical / (defined.STRONG + 1 / math.sqrt(varied + 1))
    alternation = defined.MIN_ALTERNATION + defined.Z_LIMIT * math.sqrt(2.0) * error
    return max(excesses / 2 / limit, wide), -least / alternation


@helper
def _overdispersion(steps: Pointer, count: int) -> float:
    """The steps that are not known are NaN."""
    known, squares = 0, 0.0
    for i in range(count):
        if steps[i] == steps[i]:
            known += 1
            squares += min(steps[i] ** 2, defined.CLIP**2)
    known = max(known, 1)
    errors = defined.CORRELATED_STEPS * defined.Z_LIMIT
    error = errors * defined.CLIPPED_SPREAD / math.sqrt(known) + defined.MIN_EXCESS
    return (squares / known - defined.CLIPPED_MEAN) / error


@helper
def bands(tiles: Tiles, work: Pointer) -> float:
    strength = 0.0
    for rows in range(2 if min(tiles.down, tiles.across) * SIDE >= defined.MIN_ROWS else 0):
        groups, length = (tiles.down, tiles.across) if rows else (tiles.across, tiles.down)
        last_mean, last_count = 0.0, 0
        for line in range(groups * SIDE):
            group, within = line // SIDE, line % SIDE
            pixels = _FIRST_ROW << (SIDE * within) if rows else _FIRST_COLUMN << within
            scores, count = 0, 0
            for along in range(length):
                tile = group * tiles.across + along if rows else along * tiles.across + group
                planes = advance(tiles.planes, PLANES * tile)
                scores += score_total(planes, pixels)
                count += popcount(planes[USABLE] & pixels)
            mean, work[line] = scores / max(count, 1), np.nan
            if 2 * min(count, last_count) >= defined.MIN_ROW_LENGTH:
                error = tiles.typical_variance * (1 / count + 1 / last_count)
                work[line] = (mean - last_mean) / math.sqrt(error)
            last_mean, last_count = mean, count
        strength = max(strength, _overdispersion(work, groups * SIDE))
    return strength


@helper
def tile_steps(tiles: Tiles, downwards: bool, lag: int, steps: Pointer) -> None:
    """Write each tile's step to the one `lag` further on, or NaN where that is not known."""
    rows, columns = (lag, 0) if downwards else (0, lag)
    for tile in range(tiles.down * tiles.across):
        steps[tile] = np.nan
    for y in range(tiles.down - rows):
        for tile in range(y * tiles.across, (y + 1) * tiles.across - columns):
            other = tile + rows * tiles.across + columns
            here, there = tiles.pixels[tile], tiles.pixels[other]
            weight = here * there / (tiles.typical_variance * (here + there))
            step = (tiles.mean[other] - tiles.mean[tile]) * math.sqrt(weight)
            steps[tile] = step if weight > 0 else np.nan


@helper
def blotches(tiles: Tiles, work: Pointer) -> float:
    count = tiles.down * tiles.across
    for axis in range(2):
        tile_steps(tiles, axis == 0, 1, advance(work, axis * count))
    return _overdispersion(work, 2 * count) / defined.RAGGED_OBJECTS


@helper
def noisier(tiles: Tiles, work: Pointer) -> float:
    count = tiles.down * tiles.across
    tile_steps(tiles, tiles.down > 1, 1, work)
    for tile in range(count):
        work[tile] **= 2
    return max(median(work, count, 0.0, work) / defined.GAUSSIAN_MEDIAN_SQUARE, 1.0)
