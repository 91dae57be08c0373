"""`diagnostics.py`, compiled for the CPU."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from ..._numerics.cpu.fitting import median, numbers_first, select
from ..._numerics.pixels import float_type
from ..._runtime.batch import Batch
from ..._runtime.cpu.jit import Pointer, advance, compiled, helper, popcount, raw
from ..._runtime.cpu.scratch import scratch
from ..._runtime.cpu.values import Values
from ..._runtime.cpu.vectors import above_64, at_least_64
from ..._support import threads
from ..._support.arrays import Floats
from .. import expectation as stated
from ..dependence import MIN_TILES, Z_LIMIT
from ..diagnostics import DIAGNOSTICS, DiagnosticOptions
from ..extremes import rare_share
from ..tiles import HIGH_SHARES, LOW_SHARES, ordered_step, tile_grid
from . import dependence, levels
from .extremes import find_constants, find_spots
from .tiles import PIXELS, PLANES, Tiles, gather, index_of, ordered_sample, score_cuts, scored

_SPAN_VALUES = 1 << 16  # of tiles at a time, which then stay in the processor's cache
_WORK_FOR_A_TILE, _WORK_BESIDES = PIXELS, 256
_NO_PATTERN = np.empty(0)
_ALTERNATING, _BANDS, _SMEARED, _UNEVEN, _BLOTCHES, _STEP, _OPPOSITE, _PATTERN = range(8)
_SPREAD, _BLACK_SHARE = DIAGNOSTICS.index("spread"), DIAGNOSTICS.index("black share")
_LOW_QUARTILE, _HIGH_QUARTILE = stated.QUARTILE_SHARES.tolist()


@helper
def _quantile(sample: Pointer, count: int, share: float) -> float:
    """The sample is in order at its outer cuts, so a rare share needs only one end of it."""
    index = index_of(share, count)
    low, high = index_of(LOW_SHARES[0], count), index_of(HIGH_SHARES[1], count)
    start, stop = (0, low + 1) if index <= low else (high, count) if index >= high else (low, high)
    return select(sample, start, stop, index)


@helper
def _spread_ratio(values: Pointer, tiles: int, spread: float, work: Pointer) -> float:
    widths, known = advance(work, PIXELS), 0
    for tile in range(0, tiles, 1 + tiles // stated.MAX_TILES):
        count = numbers_first(advance(values, tile * PIXELS), PIXELS, work)
        if count >= stated.MIN_FOR_QUARTILES:
            low = round(_LOW_QUARTILE * (count + 1) - 1)
            high = round(_HIGH_QUARTILE * (count + 1) - 1)
            widths[known] = select(work, 0, count, high) - select(work, 0, high, low)
            known += 1
    ratio = median(widths, known, np.nan, widths) / spread
    tolerance = stated.SPREAD_MARGIN + stated.SPREAD_Z_LIMIT / math.sqrt(max(known, 1))
    wrong = ratio > math.exp(tolerance) or ratio < math.exp(-tolerance)
    return ratio if wrong and known >= MIN_TILES else np.nan


@helper
def _wrong_share(
    values: Pointer, tiles: Tiles, background: Pointer, threshold: float, dark: bool, share: float
) -> float:
    black, pixels = 0.0, 0.0
    for tile in range(tiles.down * tiles.across):
        if background[tile] > 0:
            pixels += tiles.pixels[tile]
            if dark:
                black += tiles.pixels[tile] - popcount(above_64(values, tile * PIXELS, threshold))
            else:
                black += popcount(at_least_64(values, tile * PIXELS, threshold))
    if pixels < MIN_TILES * PIXELS:
        return np.nan
    found = black / pixels
    error = Z_LIMIT * (math.sqrt(share * (1 - share) / pixels) + 1 / pixels)
    wrong = found > share + stated.MORE_BLACK + error or found < share - stated.LESS_BLACK - error
    return found if wrong else np.nan


@compiled
def _read_tiles(
    all_values: Floats,
    step: int,
    numbers: tuple[float, ...],
    flags: tuple[bool, bool],
    pattern: Floats,
    planes: NDArray[np.int64],
    room: Floats,
    limits: Floats,
    all_diagnostics: Floats,
) -> None:
    rare, spot_height, bright, dark, threshold, black_is_dark, black_share, spread = numbers
    images, down, across, _ = all_values.shape
    first_is_dark, correlated = flags
    count, work = down * across, raw(room)
    rest = advance(work, 3 * count)
    rare, spot_height = (0.5, spot_height) if spot_height == spot_height else (rare, 0.0)
    for image in range(images):
        values = advance(raw(all_values), image * count * PIXELS)
        diagnostics = advance(raw(all_diagnostics), image * all_diagnostics.shape[1])
        diagnostics[_SPREAD] = _spread_ratio(values, count, spread, work) if spread else np.nan
        usable = ordered_sample(values, count, step, work)
        cuts = score_cuts(work, usable)
        upper = _quantile(work, usable, 1 - rare) if bright and usable else np.nan
        lower = _quantile(work, usable, rare) if dark and usable else np.nan
        limits[image, 0], limits[image, 1] = upper + spot_height, lower - spot_height

        tiles = scored(values, down, across, cuts, raw(planes), work)
        diagnostics[_SMEARED], diagnostics[_ALTERNATING] = dependence.correlation(tiles, rest)
        diagnostics[_BANDS] = dependence.bands(tiles, rest)
        diagnostics[_BLOTCHES] = dependence.blotches(tiles, rest)
        diagnostics[_STEP] = levels.straight_step(tiles, rest)
        level = levels.level_of(tiles, dependence.noisier(tiles, rest) if correlated else 1.0, rest)
        diagnostics[_UNEVEN] = levels.unevenness(level)
        diagnostics[_OPPOSITE] = levels.opposite_region(level, first_is_dark)
        diagnostics[_PATTERN] = levels.share_of_pattern(level, raw(pattern)) if len(pattern) else 0
        diagnostics[_BLACK_SHARE] = np.nan
        if black_share == black_share:
            diagnostics[_BLACK_SHARE] = _wrong_share(
                values, tiles, level.background, threshold, black_is_dark > 0, black_share
            )


@functools.lru_cache(maxsize=64)
def _sampling(height: int, width: int) -> tuple[tuple[int, int], int, float]:
    """Return the grid of tiles, the step through their pixels, and the share that makes a spot."""
    grid = tile_grid(height, width)
    return grid, ordered_step(grid[0] * grid[1]), rare_share(height * width)


def diagnose(options: DiagnosticOptions, given: Batch, residual: Batch) -> Floats:
    count, shape = len(given.images), given.images.shape[1:]
    grid, step, rare = _sampling(*shape)
    tiles = grid[0] * grid[1]
    spot_height, bright, dark, threshold, *noise = options.numbers
    if options.expected:  # NumPy compares in the pixels' own precision.
        with np.errstate(over="ignore"):
            threshold = float(float_type(residual.images.dtype)(threshold))
    numbers = rare, spot_height, bright, dark, threshold, *noise
    pattern = _NO_PATTERN if options.pattern is None else options.pattern.ravel()
    settings = step, numbers, (options.polarities[0], options.correlated), pattern
    diagnostics = np.zeros((count, len(DIAGNOSTICS)), np.float32)

    def work(span: slice) -> None:
        source, rows = Values.of(residual.part(span)), diagnostics[span]
        memory, limits = source.memory, np.empty((len(rows), 2))
        values = scratch("tile_values", len(rows) * tiles * PIXELS, np.float64)
        values = values.reshape(len(rows), *grid, PIXELS)
        planes = scratch("tile_planes", tiles * PLANES, np.int64)
        room = scratch("tile_work", tiles * _WORK_FOR_A_TILE + _WORK_BESIDES, np.float64)
        gather(*memory, shape, values)
        _read_tiles(values, *settings, planes, room, limits, rows)
        if options.spots:
            find_spots(*memory, shape, limits, rows)
        if given.images is not residual.images:
            source = Values.of(given.part(span))
            memory = source.memory
        find_constants(*memory, shape, grid, rows)

    threads.run_all(work, threads.spans(count, _SPAN_VALUES // (tiles * PIXELS)))
    return diagnostics
