"""`flatten.py`, compiled for the CPU.

The image is not changed until the end. Each pass works out the residual a row at a time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._backends import Batch
from .._backends.cpu.fitting import numbers_first
from .._backends.cpu.jit import Pointer, advance, compiled, helper, inlined, raw, summing
from .._backends.cpu.values import copy_as_floats
from .._noise.dither import CHANCE_BITS
from .._noise.dither_cpu import chance_at, scrambled
from .._noise.pixels import float_type
from .._support import threads
from .._support.arrays import Array
from . import flatten as defined
from .flatten import LEAST_BAND, LEAST_SAMPLES
from .mesh import MOST_DEGREE, SAMPLES, TAPS
from .mesh import Mesh as Blocks
from .mesh_cpu import (
    SPARE_BESIDES,
    Mesh,
    as_tuples,
    interpolate_across,
    interpolate_down,
    smoothed,
    upper_median,
)


class Background(NamedTuple):
    """An image, what has been fitted to it so far, and room to work."""

    image: Array
    mesh: Mesh
    profiles: Array  # of the surface, for each row of blocks
    offsets: Array  # of the rows, and then of the columns
    line: Array  # a row of the residual
    sums: Array  # four rows
    samples: Array  # float64: SAMPLES of the residual for each block
    spare: Array  # float64: as many, and more
    limits: Array  # a row


@inlined
def _residual_at(state: Background, y: int, x: int) -> float:
    rows, (height, width) = state.mesh.rows, state.image.shape
    value = np.float64(raw(state.image)[y * width + x])
    for tap in range(TAPS):
        profile = raw(state.profiles)[(raw(rows.first)[y] + tap) * width + x]
        value -= raw(rows.weights)[TAPS * y + tap] * profile
    return float(value - raw(state.offsets)[y] - raw(state.offsets)[height + x])


@helper
def _residual_row(state: Background, y: int) -> Pointer:
    (height, width), line = state.image.shape, raw(state.line)
    interpolate_down(state.mesh.rows, state.profiles, y, line)
    row, own, columns = (
        advance(raw(state.image), y * width),
        state.offsets[y],
        advance(raw(state.offsets), height),
    )
    for x in range(width):
        line[x] = row[x] - line[x] - own - columns[x]
    return line


@helper
def _take_samples(state: Background) -> None:
    rows, columns, out = state.mesh.rows, state.mesh.columns, raw(state.samples)
    for row in range(rows.blocks):
        for i in range(SAMPLES):
            y = rows.samples[row, i]
            for column in range(columns.blocks):
                x = raw(columns.samples)[column * SAMPLES + i]
                out[(row * columns.blocks + column) * SAMPLES + i] = _residual_at(state, y, x)


@helper
def _median(values: Pointer, count: int, least: int) -> float:
    """Reorder the values, and return their median, or NaN if too few are usable."""
    numbers = numbers_first(values, count, values)
    middle = upper_median(values, numbers) if numbers >= least else np.nan
    return middle if abs(middle) < np.inf else np.nan


@helper
def _pool(state: Background, step: int) -> int:
    """Put every `step`-th sample in `spare` unless it is NaN, and return how many there are."""
    count = 0
    for i in range(0, len(state.samples), step):
        raw(state.spare)[count] = raw(state.samples)[i]
        count += 1
    return numbers_first(raw(state.spare), count, raw(state.spare))


@helper
def _reach(state: Background, step: int) -> float:
    _take_samples(state)
    count, pooled = _pool(state, step), raw(state.spare)
    for i in range(count):
        pooled[i] = abs(pooled[i])
    middle = _median(pooled, count, 1)
    return 2 * middle if middle == middle else 0.0


@helper
def _centre(state: Background, pooling_step: int) -> None:
    _take_samples(state)
    count, pooled, real = _pool(state, pooling_step), raw(state.spare), state.image.dtype.type
    middle = _median(pooled, count, 1)
    centre = real(middle if middle == middle else 0)
    below, equal, step = 0, 0, np.inf
    for i in range(count):
        below, equal = below + (pooled[i] < centre), equal + (pooled[i] == centre)
        step = min(step, abs(pooled[i] - centre)) if pooled[i] != centre else step
    image, tied = raw(state.image), defined.PIXELS_FOR_A_TIE * (equal - 1) > count
    for i in range(state.image.size):
        image[i] -= centre
    for i in range(state.image.size if tied and step == np.inf else 0):
        step = min(step, abs(image[i])) if abs(image[i]) > 0 else step
    salt, width = int(scrambled(below + defined.SALT_FACTOR * equal)), real(step)
    for i in range(state.image.size if tied and step < np.inf else 0):
        image[i] += (real(chance_at(salt + i)) * real(0.5**CHANCE_BITS) - real(0.5)) * width


@inlined
def _clipped(value: Any, reach: Any) -> Any:
    """NaN counts as zero."""
    bounded = reach if value > reach else value
    bounded = -reach if bounded < -reach else bounded
    return bounded if value == value else reach - reach


@summing
def _row_means(line: Pointer, width: int, reach: Any) -> tuple[float, float, float]:
    """Return the clipped means of the even pixels, of the odd ones, and of all."""
    zero, one = reach - reach, type(reach)(1)
    even, odd, evens, odds = zero, zero, zero, zero
    for pair in range(width // 2):
        left, right = line[2 * pair], line[2 * pair + 1]
        even, odd = even + _clipped(left, reach), odd + _clipped(right, reach)
        evens += one if abs(left) <= reach else zero
        odds += one if abs(right) <= reach else zero
    if width & 1:
        even += _clipped(line[width - 1], reach)
        evens += one if abs(line[width - 1]) <= reach else zero
    of_all = (even + odd) / max(evens + odds, width / 2)
    return even / max(evens, (width + 1) // 2 / 2), odd / max(odds, width // 2 / 2), of_all


@helper
def _add_clipped(line: Pointer, width: int, reach: Any, pulls: Pointer, inside: Pointer) -> None:
    zero, one = reach - reach, type(reach)(1)
    for x in range(width):
        pulls[x] += _clipped(line[x], reach)
        inside[x] += one if abs(line[x]) <= reach else zero


@helper
def _line_means(state: Background, of_rows: bool, reach: float, means: Array) -> None:
    """Write three clipped means of each row or column, as `_row_means` does."""
    (height, width), sums, limit = state.image.shape, state.sums, state.image.dtype.type(reach)
    sums.fill(0)
    for y in range(height):
        line = _residual_row(state, y)
        if of_rows:
            means[0, y], means[1, y], means[2, y] = _row_means(line, width, limit)
        else:
            pulls = advance(raw(sums), y % 2 * width)
            _add_clipped(line, width, limit, pulls, advance(pulls, 2 * width))
    for x in range(0 if of_rows else width):
        means[0, x] = sums[0, x] / max(sums[2, x], (height + 1) // 2 / 2)
        means[1, x] = sums[1, x] / max(sums[3, x], height // 2 / 2)
        means[2, x] = (sums[0, x] + sums[1, x]) / max(sums[2, x] + sums[3, x], height / 2)


@helper
def _is_banded(even: Pointer, odd: Pointer, lines: int, reach: float) -> bool:
    banded = False
    for i in range(lines):
        banded |= min(abs(even[i]), abs(odd[i])) > defined.DEAD_LINE * reach
    for lag in defined.BAND_LAGS:
        most, shared, own = 0.0, 0.0, 0.0
        for i in range(lines - lag):
            most += 2 * abs(even[i + lag] - even[i] - (odd[i + lag] - odd[i])) / (lines - lag)
        for i in range(lines - lag):
            shared += min(abs(even[i + lag] - even[i] + (odd[i + lag] - odd[i])), most)
            own += min(abs(even[i + lag] - even[i] - (odd[i + lag] - odd[i])), most)
        banded |= shared / own > 1 + defined.BAND_ERRORS / math.sqrt(lines)
    return banded


@helper
def _remove_bands(state: Background, of_rows: bool, reach: float, means: Array) -> bool:
    """Tell whether the rows or the columns are banded, and if so fit their offsets."""
    height, width = state.image.shape
    lines, length, first = (height, width, 0) if of_rows else (width, height, height)
    if length < LEAST_BAND or lines < LEAST_BAND // 2:
        return False
    _line_means(state, of_rows, reach, means)
    if not _is_banded(raw(means), advance(raw(means), means.shape[1]), lines, reach):
        return False
    for line in range(lines):
        for i in range(SAMPLES):
            along = (2 * i + 1) * length // (2 * SAMPLES)
            y, x = (line, along) if of_rows else (along, line)
            state.spare[i] = _residual_at(state, y, x)
        middle = _median(raw(state.spare), SAMPLES, LEAST_SAMPLES)
        state.offsets[first + line] = middle if middle == middle else 0
    _line_means(state, of_rows, reach, means)
    for line in range(lines):
        state.offsets[first + line] += means[2, line]
    return True


@helper
def _block_means(state: Background, reach: float, pulls: Pointer, spreads: Pointer) -> None:
    """Write each block's clipped mean and mean deviation. The samples must be up to date."""
    rows, columns, width, real = (
        state.mesh.rows,
        state.mesh.columns,
        state.image.shape[1],
        state.image.dtype.type,
    )
    sums, limits, pixels = raw(state.sums), state.limits, rows.size * columns.size
    inside, sizes, usable = advance(sums, width), advance(sums, 2 * width), advance(sums, 3 * width)
    for row in range(rows.blocks):
        for column in range(columns.blocks):
            samples = advance(raw(state.samples), (row * columns.blocks + column) * SAMPLES)
            for i in range(SAMPLES):
                samples[i] = abs(samples[i])
            rough, left = (
                _median(samples, SAMPLES, LEAST_SAMPLES),
                columns.margin + column * columns.size,
            )
            for x in range(left, left + columns.size):
                raw(limits)[x] = defined.SPREAD_CLIP * (rough if rough == rough else reach / 2)
        state.sums.fill(0)
        for y in range(rows.margin + row * rows.size, rows.margin + (row + 1) * rows.size):
            line = _residual_row(state, y)
            _add_clipped(line, width, real(reach), sums, inside)
            for x in range(width):
                sizes[x] += abs(_clipped(line[x], raw(limits)[x]))
                usable[x] += real(1) if line[x] == line[x] else real(0)
        for column in range(columns.blocks):
            pull, near, size, count, left = (
                0.0,
                0.0,
                0.0,
                0.0,
                columns.margin + column * columns.size,
            )
            for x in range(left, left + columns.size):
                pull, near, size, count = (
                    pull + sums[x],
                    near + inside[x],
                    size + sizes[x],
                    count + usable[x],
                )
            block, enough = row * columns.blocks + column, count >= max(LEAST_SAMPLES, pixels // 8)
            pulls[block] = pull / max(near, pixels / 2) if enough else np.nan
            spreads[block] = size / count if enough else np.nan


@helper
def _refit(state: Background, surface: Pointer, remaining: Pointer) -> None:
    for block in range(len(state.samples) // SAMPLES):
        remaining[block] += surface[block]
    smoothed(state.mesh, remaining, MOST_DEGREE, state.mesh.local, surface, raw(state.spare))
    interpolate_across(state.mesh, surface, state.profiles)


@helper
def _refit_to_medians(state: Background, surface: Pointer, medians: Pointer) -> None:
    _take_samples(state)
    for block in range(len(state.samples) // SAMPLES):
        medians[block] = _median(
            advance(raw(state.samples), block * SAMPLES), SAMPLES, LEAST_SAMPLES
        )
    _refit(state, surface, medians)


@compiled
def _flatten_image(
    state: Background, pooling_step: int, by_block: Array, means: Array, gains: Array, unit: Array
) -> None:
    (height, width), count = state.image.shape, by_block.shape[1]
    surface, pulls, spreads = (
        raw(by_block),
        advance(raw(by_block), count),
        advance(raw(by_block), 2 * count),
    )
    by_block.fill(0)
    state.profiles.fill(0)
    state.offsets.fill(0)
    _centre(state, pooling_step)
    for _ in range(2):
        _refit_to_medians(state, surface, pulls)
    reach, banded = _reach(state, pooling_step), 0
    for axis in range(2):
        if _remove_bands(state, axis == 0, reach, means):
            reach, banded = _reach(state, pooling_step), banded | (1 << axis)
    if banded:
        _refit_to_medians(state, surface, pulls)
        reach = _reach(state, pooling_step)
    _block_means(state, reach, pulls, spreads)
    _refit(state, surface, pulls)

    polish = advance(raw(means), 3 * means.shape[1])
    for axis in range(2):
        if banded & (1 << axis):
            _line_means(state, axis == 0, reach, means)
        for line in range(width if axis else height):
            polish[axis * height + line] = means[2, line] if banded & (1 << axis) else 0
    for line in range(height + width):
        state.offsets[line] += polish[line]

    for block in range(count):
        spreads[block] = math.log(2 * spreads[block] / reach)
    smoothed(state.mesh, spreads, defined.SPREAD_DEGREE, False, pulls, raw(state.spare))
    for block in range(count):
        pulls[block] = math.exp(
            -min(max(pulls[block], -defined.MOST_LOG_GAIN), defined.MOST_LOG_GAIN)
        )
    interpolate_across(state.mesh, pulls, gains)
    for y in range(height):
        line, row, own = (
            _residual_row(state, y),
            advance(raw(state.image), y * width),
            advance(raw(unit), y * width),
        )
        interpolate_down(state.mesh.rows, gains, y, own)
        for x in range(width):
            row[x], own[x] = line[x] * own[x], unit.dtype.type(1) / own[x]


def flatten(batch: Batch, mesh: Blocks) -> tuple[Array, Array]:
    (count, height, width), real = batch.images.shape, float_type(batch.images.dtype)
    residuals, units = np.empty(batch.images.shape, real), np.empty(batch.images.shape, real)
    blocks, tuples, step = (
        mesh.shape[0] * mesh.shape[1],
        as_tuples(mesh),
        defined.pooling_step(mesh),
    )

    def work(span: slice) -> None:
        profiles, gains = np.empty((2, max(TAPS, mesh.shape[0]), width), real)
        lines = np.empty(height + width, real), np.empty(width, real), np.empty((4, width), real)
        room = (
            tuples,
            profiles,
            *lines,
            np.empty(blocks * SAMPLES),
            np.empty(blocks * SAMPLES + SPARE_BESIDES),
            np.zeros(width, real),
        )
        by_block, means = np.empty((3, blocks)), np.empty((5, max(height, width)))
        for index in range(span.start, span.stop):
            one = slice(index, index + 1)
            copy_as_floats(batch.part(one), residuals[one])
            state = Background(residuals[index], *room)
            _flatten_image(state, step, by_block, means, gains, units[index])

    threads.run_all(work, threads.shares(count, height * width))
    return residuals, units
