"""`flatten.py`, compiled for the CPU."""

import math

import numpy as np

from ..._numerics.cpu.dither import chances, scrambled
from ..._numerics.cpu.fitting import numbers_first, total
from ..._numerics.dither import CHANCE_BITS
from ..._numerics.pixels import float_type
from ..._runtime.batch import Batch
from ..._runtime.cpu.jit import Pointer, advance, clear_bytes, compiled, helper, raw
from ..._runtime.cpu.lanes import converted, counting, lane, lanes_before, put_before
from ..._runtime.cpu.scratch import temporary
from ..._runtime.cpu.values import copy_as_floats
from ..._support import threads
from ..._support.arrays import Floats
from .. import flatten as defined
from ..flatten import MAX_LOG_GAIN, MIN_BAND, MIN_SAMPLES
from ..mesh import MAX_DEGREE, SAMPLES, TAPS, Mesh
from .flatten_passes import (
    Background,
    line_means,
    residual_at,
    sum_columns,
    take_samples,
    write_residuals,
)
from .mesh import LANES, SPARE_BESIDES, as_tuples, interpolate_across, smoothed, upper_median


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
    take_samples(state)
    count, pooled = _pool(state, step), raw(state.spare)
    for i in range(count):
        pooled[i] = abs(pooled[i])
    middle = _median(pooled, count, 1)
    return defined.REACH * middle if middle == middle else 0.0


@helper
def _centre(state: Background, pooling_step: int) -> None:
    take_samples(state)
    count, pooled = _pool(state, pooling_step), raw(state.spare)
    middle, real = _median(pooled, count, 1), state.image.dtype.type
    centre = real(middle if middle == middle else 0)
    below, equal, step = 0, 0, np.inf
    for i in range(count):
        below += pooled[i] < centre
        equal += pooled[i] == centre
        step = min(step, abs(pooled[i] - centre)) if pooled[i] != centre else step
    image, pixels = raw(state.image), state.image.size
    tied = defined.PIXELS_FOR_A_TIE * (equal - 1) > count
    for i in range(pixels if tied and step == np.inf else 0):
        step = min(step, abs(image[i] - centre)) if abs(image[i] - centre) > 0 else step
    salt = lane(scrambled(counting(LANES) + (below + defined.SALT_FACTOR * equal)), 0)
    for i in range(0, pixels, LANES):
        values = lanes_before(image, i, LANES, pixels) - centre
        if tied and step < np.inf:
            uniform = converted(chances(counting(LANES) + salt + i), real) * 0.5**CHANCE_BITS
            values += (uniform - 0.5) * step
        put_before(image, i, values, pixels)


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
        banded |= shared / own > 1 + defined.BAND_Z_LIMIT / math.sqrt(lines)
    return banded


@helper
def _remove_bands(state: Background, of_rows: bool, reach: float, means: Floats) -> bool:
    """Tell from the lines' means whether they are banded, and if so fit their offsets."""
    height, width = state.image.shape
    lines, length, first = (height, width, 0) if of_rows else (width, height, height)
    even = advance(raw(means), first)
    if length < MIN_BAND or lines < MIN_BAND // 2:
        return False
    if not _is_banded(even, advance(even, height + width), lines, reach):
        return False
    for line in range(lines):
        for i in range(SAMPLES):
            along = (2 * i + 1) * length // (2 * SAMPLES)
            y, x = (line, along) if of_rows else (along, line)
            state.spare[i] = residual_at(state, y, x)
        middle = _median(raw(state.spare), SAMPLES, MIN_SAMPLES)
        state.offsets[first + line] = middle if middle == middle else 0
    line_means(state, reach, means)
    for line in range(first, first + lines):
        state.offsets[line] += means[2, line]
    return True


@helper
def _block_means(state: Background, reach: float, pulls: Pointer, spreads: Pointer) -> None:
    """Write each block's clipped mean and mean deviation. The samples must be up to date."""
    rows, columns = state.mesh.rows, state.mesh.columns
    pixels, length = rows.size * columns.size, state.sums.shape[1]
    for row in range(rows.blocks):
        for column in range(columns.blocks):
            samples = advance(raw(state.samples), (row * columns.blocks + column) * SAMPLES)
            for i in range(SAMPLES):
                samples[i] = abs(samples[i])
            rough = _median(samples, SAMPLES, MIN_SAMPLES)
            limits = advance(raw(state.limits), columns.margin + column * columns.size)
            for x in range(columns.size):
                limits[x] = defined.SPREAD_CLIP * (
                    rough if rough == rough else reach / defined.REACH
                )
        sum_columns(state, rows.margin + row * rows.size, rows.size, reach)
        for column in range(columns.blocks):
            sums = advance(raw(state.sums), columns.margin + column * columns.size)
            inside = total(advance(sums, length), columns.size)
            sizes = total(advance(sums, 2 * length), columns.size)
            usable = total(advance(sums, 3 * length), columns.size)
            block = row * columns.blocks + column
            enough = usable >= max(MIN_SAMPLES, pixels // defined.PIXELS_FOR_A_USABLE)
            pulls[block] = total(sums, columns.size) / max(inside, pixels / 2) if enough else np.nan
            spreads[block] = sizes / usable if enough else np.nan


@helper
def _refit(state: Background, surface: Pointer, remaining: Pointer) -> None:
    for block in range(len(state.samples) // SAMPLES):
        remaining[block] += surface[block]
    smoothed(state.mesh, remaining, MAX_DEGREE, state.mesh.local, surface, raw(state.spare))
    interpolate_across(state.mesh, surface, state.profiles)


@helper
def _refit_to_medians(state: Background, surface: Pointer, medians: Pointer) -> None:
    take_samples(state)
    for block in range(len(state.samples) // SAMPLES):
        medians[block] = _median(advance(raw(state.samples), block * SAMPLES), SAMPLES, MIN_SAMPLES)
    _refit(state, surface, medians)


@helper
def _fit_gains(
    state: Background, spreads: Pointer, reach: float, fit: Pointer, gains: Floats
) -> None:
    blocks = len(state.samples) // SAMPLES
    for block in range(blocks):
        spreads[block] = math.log(defined.REACH * spreads[block] / reach)
    smoothed(state.mesh, spreads, defined.SPREAD_DEGREE, False, fit, raw(state.spare))
    for block in range(blocks):
        fit[block] = math.exp(-min(max(fit[block], -MAX_LOG_GAIN), MAX_LOG_GAIN))
    interpolate_across(state.mesh, fit, gains)


@compiled
def _flatten_image(
    state: Background,
    pooling_step: int,
    by_block: Floats,
    means: Floats,
    gains: Floats,
    unit: Floats,
) -> None:
    height, width = state.image.shape
    surface = raw(by_block)
    pulls = advance(surface, by_block.shape[1])
    spreads = advance(pulls, by_block.shape[1])
    clear_bytes(surface, by_block.nbytes)
    clear_bytes(raw(state.profiles), state.profiles.nbytes)
    clear_bytes(raw(state.offsets), state.offsets.nbytes)
    _centre(state, pooling_step)
    for _ in range(2):
        _refit_to_medians(state, surface, pulls)
    reach = _reach(state, pooling_step)

    line_means(state, reach, means)
    banded = 0  # a bit for the rows, and one for the columns
    for axis in range(2):
        if _remove_bands(state, axis == 0, reach, means):
            banded |= 1 << axis
            reach = _reach(state, pooling_step)
            if axis == 0:
                line_means(state, reach, means)
    if banded:
        _refit_to_medians(state, surface, pulls)
        reach = _reach(state, pooling_step)

    _block_means(state, reach, pulls, spreads)
    _refit(state, surface, pulls)
    if banded:
        line_means(state, reach, means)
        for line in range(0 if banded & 1 else height, height + (width if banded & 2 else 0)):
            state.offsets[line] += means[2, line]
    _fit_gains(state, spreads, reach, pulls, gains)
    write_residuals(state, gains, unit)


def flatten(batch: Batch, mesh: Mesh) -> tuple[Floats, Floats]:
    count, height, width = batch.images.shape
    real = float_type(batch.images.dtype)
    blocks = mesh.shape[0] * mesh.shape[1]
    residuals, units = temporary(batch.images.shape, real), temporary(batch.images.shape, real)

    def work(span: slice) -> None:
        profiles, gains = np.zeros((2, max(TAPS, mesh.shape[0]), width + LANES), real)
        by_block, means = np.empty((3, blocks)), np.empty((3, height + width))
        state = Background(
            image=None,
            mesh=as_tuples(mesh),
            profiles=profiles,
            offsets=np.empty(height + width + LANES, real),
            line=np.empty(width + LANES, real),
            limits=np.zeros(width + LANES, real),
            sums=np.empty((4, width + LANES), real),
            samples=np.empty(blocks * SAMPLES),
            spare=np.empty(blocks * SAMPLES + SPARE_BESIDES),
        )
        for index in range(span.start, span.stop):
            one = slice(index, index + 1)
            copy_as_floats(batch.part(one), residuals[one])
            state = state._replace(image=residuals[index])
            _flatten_image(state, defined.pooling_step(mesh), by_block, means, gains, units[index])

    threads.run_all(work, threads.shares(count, height * width))
    return residuals, units
