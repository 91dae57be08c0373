"""`encoding.py`, compiled for the CPU."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._numerics.cpu.dither import chances, scrambled
from ..._numerics.cpu.robust import LANES
from ..._numerics.dither import CHANCE_BITS
from ..._runtime.cpu.jit import allocating, compiled, helper, raw
from ..._runtime.cpu.lanes import converted, counting, lane, lanes_before, put_before, where
from ..._runtime.cpu.values import line
from ..._support.arrays import Floats, Integers, Mask
from ..encoding import (
    BLANK_UNIT,
    DRAWING_DITHER,
    DRAWING_TIES,
    LIMIT,
    MAX_GAIN,
    MAX_STEP_SHARE,
    MIN_CELLS,
    MIN_GREY,
    PERIODIC,
    PERIODS,
    POSTERISED_DITHER,
    POSTERISED_TIES,
    PRECISION,
)
from ..gaps import EXTREME
from ..grid import CELL, SURVEYED
from .gaps import find_gaps, surveyed_pairs
from .robust import quantile, summaries


@compiled
def gaps_and_rounding(
    value: Floats,
    length: Integers,
    depth: Integers,
    samples: Floats,
    places: Integers,
    height: int,
    width: int,
) -> tuple[tuple[Integers, Mask], tuple[float, float, float, int, bool]]:
    gaps = find_gaps(value, length, depth, samples, places, height, width)
    values, sizes, equal, unequal = surveyed_pairs(samples, places, gaps[0], height, width)
    centre, salt = quantile(values, 0.5), 0
    if not unequal:
        return gaps, (centre, BLANK_UNIT, 1.0, 0, False)
    has_shades = quantile(values, EXTREME) < centre < quantile(values, 1 - EXTREME)
    for i in range(len(sizes)):
        salt += np.int64(lane(scrambled(counting(1) + i), 0)) * (sizes[i] > 0)
        sizes[i] = abs(sizes[i]) if sizes[i] else np.nan
        values[i] = abs(values[i] - centre)
    ties = 1 - unequal / (equal + unequal)
    unit = max(quantile(sizes, 0.5), BLANK_UNIT)
    step = quantile(sizes, min(ties, MAX_STEP_SHARE)) if equal else 0.0
    posterised = (
        ties > POSTERISED_TIES and (step == 1 or has_shades) and abs(centre) >= MIN_GREY * step
    )
    steps_wide = POSTERISED_DITHER if posterised else DRAWING_DITHER if ties > DRAWING_TIES else 1
    dither = max(steps_wide * (step / unit), PRECISION * quantile(values, 0.5) / unit)
    return gaps, (centre, unit, min(dither, LIMIT), salt % 2**32, posterised)


@helper
def _clear_gaps(values: Floats, exclude: Mask, depths: Integers) -> None:
    height, width = values.shape
    tops, bottoms = depths[2 * height : 2 * height + width], depths[2 * height + width :]
    top = bottom = 0
    for x in range(width):
        top, bottom = max(top, tops[x]), max(bottom, bottoms[x])
    for y in range(height):
        row = line(values, y)
        for x in range(min(depths[y], width)):
            row[x] = np.nan
        for x in range(max(width - depths[height + y], 0), width):
            row[x] = np.nan
        for x in range(0, width if y < top or y >= height - bottom else 0, LANES):
            above = lanes_before(raw(tops), x, LANES, width) > y
            below = lanes_before(raw(bottoms), x, LANES, width) >= height - y
            lanes = where(above | below, np.nan, lanes_before(row, x, LANES, width))
            put_before(row, x, lanes + 0.0, width)
        for x in range(0, width if exclude.size else 0, LANES):
            excluded = converted(lanes_before(line(exclude, y), x, LANES, width), np.int32) != 0
            put_before(
                row, x, where(excluded, np.nan, lanes_before(row, x, LANES, width)) + 0.0, width
            )


@compiled
def write_values(
    pixels: NDArray[Any], centre: float, unit: float, dither: float, salt: int, out: Floats
) -> None:
    count, scale = pixels.size, 1 / unit
    source, target = line(pixels, 0), line(out, 0)
    for i in range(0, count, LANES):
        scaled = (converted(lanes_before(source, i, LANES, count), np.float64) - centre) * scale
        scaled = converted(scaled, np.float32)
        scaled = where(scaled > LIMIT, LIMIT, where(scaled < -LIMIT, -LIMIT, scaled))
        uniform = converted(chances(counting(LANES) + (i + salt)), np.float32) * 2.0**-CHANCE_BITS
        put_before(target, i, scaled + (uniform - 0.5) * dither, count)


@allocating
def _repeating(table: Floats, period: int) -> Floats:
    means = np.zeros(CELL * CELL)
    for i in range(CELL * CELL):
        means[i // CELL % period * CELL + i % period] += table[i] * (period / CELL) ** 2
    for i in range(CELL * CELL):
        means[i] = means[i // CELL % period * CELL + i % period]
    return means


@allocating
def _mosaic(values: Floats, corners: Integers, offsets: Floats, gains: Floats) -> bool:
    cells = np.full((SURVEYED, CELL * CELL), np.nan, np.float32)
    means = np.empty(len(corners), np.float32)
    for cell in range(len(corners)):
        total, present = 0.0, 0
        for y in range(CELL):
            for x in range(CELL):
                one = cells[cell, y * CELL + x] = values[corners[cell, 0] + y, corners[cell, 1] + x]
                total, present = total + (one if one == one else 0), present + (one == one)
        means[cell] = total / present
        for i in range(CELL * CELL):
            cells[cell, i] -= means[cell]
    levels, sigmas, counts = summaries(cells)
    pattern, of_rows, of_columns, mean, sigma = (
        levels.copy(),
        np.zeros(CELL),
        np.zeros(CELL),
        0.0,
        0.0,
    )
    for i in range(CELL * CELL):
        if counts[i] < MIN_CELLS:
            return False
        of_rows[i // CELL] += levels[i] / CELL
        of_columns[i % CELL] += levels[i] / CELL
        mean, sigma = mean + levels[i] / CELL**2, sigma + sigmas[i] / CELL**2
    for i in range(CELL * CELL):
        pattern[i] += mean - of_rows[i // CELL] - of_columns[i % CELL]
    for period in PERIODS:
        repeated, surplus = _repeating(pattern, period), 0.0
        for i in range(CELL * CELL):
            surplus += repeated[i] ** 2 - PERIODIC * pattern[i] ** 2
        if surplus > 0:
            level = quantile(means, 0.5)
            levels, sigmas = _repeating(levels, period), _repeating(sigmas, period)
            for i in range(CELL * CELL):
                gain = min(max(sigmas[i] / sigma, 1 / MAX_GAIN), MAX_GAIN) if sigma else 1.0
                offsets[i // CELL, i % CELL], gains[i // CELL, i % CELL] = level + levels[i], gain
            return True
    return False


@compiled
def finish_values(
    values: Floats, exclude: Mask, depths: Integers, corners: Integers
) -> tuple[Floats, Floats]:
    """Clear the gaps and even out any mosaic, in place. Return its offsets and gains."""
    _clear_gaps(values, exclude, depths)
    offsets, gains = np.zeros((CELL, CELL), np.float32), np.ones((CELL, CELL), np.float32)
    if _mosaic(values, corners, offsets, gains):
        height, width = values.shape
        row_offsets, row_gains = np.empty(width, np.float32), np.empty(width, np.float32)
        for phase in range(CELL):
            for x in range(width):
                row_offsets[x], row_gains[x] = offsets[phase, x % CELL], gains[phase, x % CELL]
            for y in range(phase, height, CELL):
                for x in range(width):
                    line(values, y)[x] = (line(values, y)[x] - row_offsets[x]) / row_gains[x]
    return offsets, gains
