"""`fields.py`, compiled for the CPU."""

import math
from typing import Any

import numpy as np

from .._numerics import robust
from .._numerics.cpu.robust import step_through
from .._runtime.cpu.jit import compiled, inlined, raw
from .._runtime.cpu.values import flags, floats, line
from .._support.arrays import Array
from .fields import MIN_SUPPORT, Support

_real = np.float32


@inlined
def _even(field: Array, by_row: Array, by_column: Array, y: int, x: int) -> Any:
    share = line(by_row, y)[min(x, by_row.shape[1] - 1)] * raw(by_column)[x]
    return line(field, y)[x] / _real(math.sqrt(max(share, _real(1e-6))))


@compiled
def _gather(
    field: Array, by_row: Array, by_column: Array, quiet: Array, step: int, out: Array
) -> tuple[int, int, int]:
    height, width = field.shape
    values = 0
    downs = 0
    acrosses = 0
    x = 0
    for y in range(height):
        while x < width:
            if line(quiet, y)[x]:
                value = line(out, 0)[values] = _even(field, by_row, by_column, y, x)
                values += 1
                if y + 1 < height and line(quiet, y + 1)[x]:
                    line(out, 1)[downs] = _even(field, by_row, by_column, y + 1, x) - value
                    downs += 1
                if x + 1 < width and line(quiet, y)[x + 1]:
                    line(out, 2)[acrosses] = _even(field, by_row, by_column, y, x + 1) - value
                    acrosses += 1
            x += step
        x -= width
    return values, downs, acrosses


def field_samples(field: Array, support: Support, quiet: Array) -> tuple[Array, Array, Array]:
    step, most = step_through(quiet, robust.SAMPLES)
    out = np.empty((3, most), np.float32)
    shares = floats(support.by_row), floats(support.by_column)
    values, downs, acrosses = _gather(floats(field), *shares, flags(quiet), step, out)
    return out[0, :values], out[1, :downs], out[2, :acrosses]


@compiled
def _rescale(
    field: Array, bright: Any, dark: Any, added: Array, shares: Array, typical: Any
) -> int:
    """`added` and `shares` may be empty. With no shares, no pixel's support is above typical."""
    height, width = field.shape
    area = 0
    gain = _real(1 / math.sqrt(typical))
    for y in range(height):
        row, own = line(field, y), line(shares, y)
        for x in range(width):
            row[x] *= (bright if row[x] > _real(0) else dark) * gain
        for x in range(width if added.size else 0):
            row[x] += line(added, y)[x] * gain
        for x in range(width if shares.size else 0):
            judged = own[x] > _real(MIN_SUPPORT) * typical
            ratio = _real(math.sqrt(typical / (own[x] if own[x] > typical else typical)))
            row[x] *= ratio if judged else _real(0)
            area += judged
    return area if shares.size else field.size


def rescaled(
    field: Array, gains: tuple[float, float], added: Array | None, support: Support
) -> tuple[Array, int]:
    field = floats(field)
    added = field[:0] if added is None else floats(added)
    shares = floats(support.by_row) if support.by_row.shape == field.shape else field[:0]
    if field.shape[1] == 1:  # Either kind of support has one column here.
        shares = floats(support.image())
    return field, _rescale(
        field, _real(gains[0]), _real(gains[1]), added, shares, _real(support.typical)
    )
