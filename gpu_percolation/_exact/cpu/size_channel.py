"""`size_channel.py`, compiled for the CPU."""

import numpy as np
from numpy.typing import NDArray

from ..._runtime.cpu.jit import Pointer, advance, clear_bytes, compiled, helper, raw
from ..._runtime.cpu.lanes import converted, lanes_at, lanes_before, put_before
from ..._runtime.cpu.scratch import temporary
from ..._support.arrays import Array

_LANES = 32


@helper
def _add_row(columns: Pointer, row: Pointer, sign: int, width: int) -> None:
    for x in range(0, width, _LANES):
        values = converted(lanes_before(row, x, _LANES, width), np.int16)
        put_before(columns, x, lanes_at(columns, x, _LANES) + values * sign, x + _LANES)


@compiled
def _box_sums(
    values: NDArray[np.int8], rim: int, padded: NDArray[np.int16], sums: NDArray[np.int16]
) -> None:
    """Keep each column's sum over the box's rows, and add shifted copies of those."""
    count, height, width = values.shape
    columns = advance(raw(padded), rim)
    for image in range(count):
        clear_bytes(raw(padded), padded.nbytes)
        source = advance(raw(values), image * height * width)
        for y in range(-rim, height):
            if y + rim < height:
                _add_row(columns, advance(source, (y + rim) * width), 1, width)
            out = advance(raw(sums), (image * height + y) * width)
            for x in range(0, width if y >= 0 else 0, _LANES):
                total = lanes_at(columns, x, _LANES)
                for shift in range(1, rim + 1):
                    total += lanes_at(columns, x - shift, _LANES) + lanes_at(
                        columns, x + shift, _LANES
                    )
                put_before(out, x, total, width)
            if y >= rim:
                _add_row(columns, advance(source, (y - rim) * width), -1, width)


def box_sums(values: NDArray[np.int8], width: int) -> Array:
    if width == 1:
        return values
    sums = temporary(values.shape, np.int16)
    padded = np.empty(values.shape[2] + width + _LANES, np.int16)
    _box_sums(np.ascontiguousarray(values), width // 2, padded, sums)
    return sums
