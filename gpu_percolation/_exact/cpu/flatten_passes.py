"""The passes of `flatten` over an image's pixels, compiled for the CPU.

The image is not changed until the end. Each pass works out the residual a row at a time.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.cpu.jit import Pointer, advance, clear_bytes, helper, inlined, raw
from ..._runtime.cpu.lanes import (
    lane,
    lanes_at,
    lanes_before,
    magnitudes,
    put_before,
    where,
    zeros_like,
)
from ..._support.arrays import Array, Floats
from ..mesh import SAMPLES
from .mesh import LANES, Mesh, interpolated, taps_of


class Background(NamedTuple):
    """An image, what has been fitted to it, and room to work. Rows have room for whole vectors."""

    image: Array  # None until the first is taken
    mesh: Mesh
    profiles: NDArray[Any]  # of the surface, for each row of blocks
    offsets: NDArray[Any]  # of the rows, and then of the columns
    line: NDArray[Any]  # a row of the residual
    limits: NDArray[Any]  # a row
    sums: NDArray[Any]  # four rows
    samples: NDArray[Any]  # float64: SAMPLES of the residual for each block
    spare: NDArray[Any]  # float64: as many, and more


@inlined
def residual_at(state: Background, y: int, x: int) -> float:
    height, width = state.image.shape
    first, length, a, b, c, d = taps_of(state.mesh.rows, state.profiles, y)
    surface = (
        a * first[x] + b * first[length + x] + c * first[2 * length + x] + d * first[3 * length + x]
    )
    offsets = raw(state.offsets)
    return np.float64(raw(state.image)[y * width + x] - surface - offsets[y] - offsets[height + x])


@helper
def take_samples(state: Background) -> None:
    rows, columns = state.mesh.rows, state.mesh.columns
    for row in range(rows.blocks):
        for i in range(SAMPLES):
            y = rows.samples[row, i]
            out = advance(raw(state.samples), row * columns.blocks * SAMPLES)
            for at in range(i, columns.blocks * SAMPLES, SAMPLES):
                out[at] = residual_at(state, y, raw(columns.samples)[at])


@helper
def _residual_row(state: Background, y: int) -> Pointer:
    """Return a row, which NaN fills up to whole vectors."""
    height, width = state.image.shape
    line = raw(state.line)
    row = advance(raw(state.image), y * width)
    taps = taps_of(state.mesh.rows, state.profiles, y)
    own = state.offsets[y]
    columns = advance(raw(state.offsets), height)
    for x in range(0, width, LANES):
        values = lanes_before(row, x, LANES, width) - interpolated(taps, x)
        put_before(line, x, values - own - lanes_at(columns, x, LANES), x + LANES)
    return line


@inlined
def _clipped(values: Any, reach: float) -> Any:
    """NaN counts as zero."""
    bounded = where(values < reach, values, reach)
    return where(values == values, where(bounded > -reach, bounded, -reach), 0)


@inlined
def _ones_where(mask: Any, like: Any) -> Any:
    return where(mask, zeros_like(like) + 1, 0)


@inlined
def _add_to(sums: Pointer, x: int, values: Any) -> None:
    put_before(sums, x, lanes_at(sums, x, LANES) + values, x + LANES)


@inlined
def _write_means(means: Floats, line: int, length: int, pulls: Any, inside: Any) -> None:
    """Take the sums of a line's even and of its odd pixels."""
    means[0, line] = pulls[0] / max(inside[0], (length + 1) // 2 / 2)
    means[1, line] = pulls[1] / max(inside[1], length // 2 / 2)
    means[2, line] = (pulls[0] + pulls[1]) / max(inside[0] + inside[1], length / 2)


@inlined
def _even_and_odd(values: Any) -> tuple[float, float]:
    even, odd = 0.0, 0.0
    for pair in range(LANES // 2):
        even, odd = even + lane(values, 2 * pair), odd + lane(values, 2 * pair + 1)
    return even, odd


@helper
def line_means(state: Background, reach: float, means: Floats) -> None:
    """Write clipped means of the even, the odd and all pixels, of each row and then each column."""
    height, width = state.image.shape
    sums, length = state.sums, state.sums.shape[1]
    clear_bytes(raw(sums), sums.nbytes)
    for y in range(height):
        line = _residual_row(state, y)
        by_column = advance(raw(sums), y % 2 * length)
        pulls = inside = zeros_like(lanes_at(line, 0, LANES))
        for x in range(0, width, LANES):
            values = lanes_at(line, x, LANES)
            clipped = _clipped(values, reach)
            near = _ones_where(magnitudes(values) <= reach, values)
            pulls, inside = pulls + clipped, inside + near
            _add_to(by_column, x, clipped)
            _add_to(by_column, 2 * length + x, near)
        _write_means(means, y, width, _even_and_odd(pulls), _even_and_odd(inside))
    for x in range(width):
        _write_means(means, height + x, height, (sums[0, x], sums[1, x]), (sums[2, x], sums[3, x]))


@helper
def sum_columns(state: Background, top: int, rows: int, reach: float) -> None:
    """Fill the four rows of sums, for each column of some rows.

    They are of the clipped residuals, of those within reach, of the sizes clipped at `limits`, and
    of the usable pixels.
    """
    sums, length = raw(state.sums), state.sums.shape[1]
    clear_bytes(sums, state.sums.nbytes)
    for y in range(top, top + rows):
        line = _residual_row(state, y)
        for x in range(0, state.image.shape[1], LANES):
            values, limit = lanes_at(line, x, LANES), lanes_at(raw(state.limits), x, LANES)
            size, usable = magnitudes(values), values == values
            _add_to(sums, x, _clipped(values, reach))
            _add_to(sums, length + x, _ones_where(size <= reach, values))
            _add_to(sums, 2 * length + x, where(usable, where(size < limit, size, limit), 0))
            _add_to(sums, 3 * length + x, _ones_where(usable, values))


@helper
def write_residuals(state: Background, gains: Floats, unit: Floats) -> None:
    height, width = state.image.shape
    for y in range(height):
        line = _residual_row(state, y)
        taps = taps_of(state.mesh.rows, gains, y)
        row, units = advance(raw(state.image), y * width), advance(raw(unit), y * width)
        for x in range(0, width, LANES):
            gain = interpolated(taps, x)
            put_before(row, x, lanes_at(line, x, LANES) * gain, width)
            put_before(units, x, 1 / gain, width)
