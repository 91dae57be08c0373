"""`mesh.py`, compiled for the CPU."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._numerics.cpu.fitting import dot, least_squares, select
from ..._runtime.cpu.jit import Pointer, advance, helper, inlined, raw
from ..._runtime.cpu.lanes import lanes_at
from ..._support.arrays import Floats
from .. import mesh as defined
from ..mesh import ROUNDS, STIFF, TAPS

LANES = 16
SPARE_BESIDES = 46 * 45  # for the normal equations of degree 8


class Axis(NamedTuple):
    blocks: int
    size: int
    margin: int
    samples: NDArray[np.int64]
    first: NDArray[np.int32]
    weights: Floats


class Mesh(NamedTuple):
    rows: Axis
    columns: Axis
    local: bool
    terms: Floats
    terms_up_to: NDArray[np.int64]


def as_tuples(mesh: defined.Mesh) -> Mesh:
    axes = (
        Axis(*(getattr(axis, name) for name in Axis._fields)) for axis in (mesh.rows, mesh.columns)
    )
    return Mesh(next(axes), next(axes), mesh.local, mesh.terms, mesh.terms_up_to)


@inlined
def upper_median(values: Pointer, count: int) -> float:
    """Reorder some values, of which none is NaN, and return their median."""
    return select(values, 0, count, count // 2)


@helper
def _robust_fit(
    mesh: Mesh, values: Pointer, degree: int, surface: Pointer, errors: Pointer
) -> None:
    used, count = mesh.terms_up_to[degree], mesh.terms.shape[1]
    known, weights = advance(errors, count), advance(errors, 2 * count)
    normal = advance(errors, 3 * count)
    for block in range(count):
        weights[block] = abs(values[block]) < np.inf
        known[block] = values[block] if weights[block] else 0
    for turn in range(2 * ROUNDS if degree <= STIFF else ROUNDS):
        least_squares(raw(mesh.terms), used, weights, known, count, defined.RIDGE, surface, normal)
        numbers = 0
        for block in range(count):
            errors[numbers] = abs(known[block] - surface[block])
            numbers += weights[block] > 0
        typical = (upper_median(errors, numbers) if numbers else 0) + 1e-300
        for block in range(count):
            error = min(abs(known[block] - surface[block]) / typical, 1e300)
            if turn < ROUNDS:
                weight = 1 / max(error / (1 if degree <= STIFF else defined.SUPPLE_REACH), 1)
            else:
                weight = defined.MIN_WEIGHT + (1 - min(error / defined.OUTLIER, 1) ** 2) ** 2
            weights[block] = weight if weights[block] > 0 else 0
    for block in range(count):
        errors[block] = (known[block] - surface[block]) * weights[block]


@helper
def smoothed(
    mesh: Mesh, values: Pointer, highest_degree: int, local: bool, surface: Pointer, spare: Pointer
) -> None:
    """`spare` has room for three values for each block, and for SPARE_BESIDES."""
    down = mesh.rows.blocks
    across = mesh.columns.blocks
    errors = spare
    count = down * across
    for attempt in range(3):
        _robust_fit(
            mesh, values, highest_degree if attempt == 2 else (1, STIFF)[attempt], surface, errors
        )
        alike = dot(errors, advance(errors, across), count - across)
        for row in range(down):
            alike += dot(
                advance(errors, row * across), advance(errors, row * across + 1), across - 1
            )
        if not alike > 2 * defined.MAX_CORRELATION * dot(errors, errors, count):
            return
    if not local:
        return
    rest, window = spare, advance(spare, count)
    for block in range(count):
        rest[block] = values[block] - surface[block] if abs(values[block]) < np.inf else 0
    for block in range(count):
        for place in range(9):
            y = min(max(block // across + place // 3 - 1, 0), down - 1)
            x = min(max(block % across + place % 3 - 1, 0), across - 1)
            window[place] = rest[y * across + x]
        surface[block] += select(window, 0, 9, 4)


@helper
def interpolate_across(mesh: Mesh, values: Pointer, profiles: Floats) -> None:
    """Give each row of blocks a value in every column. There are at least TAPS such profiles."""
    across, first = mesh.columns.blocks, raw(mesh.columns.first)
    width, start = len(mesh.columns.first), 0
    for end in range(1, width + 1):
        if end < width and first[end] == first[start]:
            continue
        weights = advance(raw(mesh.columns.weights), TAPS * start)
        column = first[start]
        for row in range(len(profiles)):  # The columns from start to end share their four blocks.
            own = advance(values, min(row, mesh.rows.blocks - 1) * across)
            a, b = own[column], own[min(column + 1, across - 1)]
            c, d = own[min(column + 2, across - 1)], own[min(column + 3, across - 1)]
            out = advance(raw(profiles), row * profiles.shape[1] + start)
            for x in range(end - start):
                upper = a * weights[TAPS * x] + b * weights[TAPS * x + 1]
                out[x] = upper + c * weights[TAPS * x + 2] + d * weights[TAPS * x + 3]
        start = end


@inlined
def taps_of(rows: Axis, profiles: Floats, y: int) -> Any:
    """Return what `interpolated` needs for one row of pixels."""
    length, real = profiles.shape[1], profiles.dtype.type
    first = advance(raw(profiles), rows.first[y] * length)
    weights = advance(raw(rows.weights), TAPS * y)
    return first, length, real(weights[0]), real(weights[1]), real(weights[2]), real(weights[3])


@inlined
def interpolated(taps: Any, x: int) -> Any:
    """Return a vector of the row's pixels. The profiles must have room for whole vectors."""
    first, length, a, b, c, d = taps
    upper = lanes_at(first, x, LANES) * a + lanes_at(first, length + x, LANES) * b
    return (
        upper
        + lanes_at(first, 2 * length + x, LANES) * c
        + lanes_at(first, 3 * length + x, LANES) * d
    )
