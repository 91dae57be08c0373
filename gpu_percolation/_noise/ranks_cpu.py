"""`ranks.py`, compiled for the CPU."""

import numpy as np

from .._backends.cpu.jit import advance, clear_bytes, compiled, raw
from .._support.arrays import Array


@compiled
def _box_sums(values: Array, rim: int, padded: Array, sums: Array) -> None:
    """Keep each column's sum over the box's rows, and add shifted copies of those."""
    count, height, width = values.shape
    columns = advance(raw(padded), rim)
    for image in range(count):
        clear_bytes(raw(padded), padded.nbytes)
        source = advance(raw(values), image * height * width)
        for y in range(-rim, height):
            entering, leaving = (
                advance(source, (y + rim) * width),
                advance(source, (y - rim) * width),
            )
            for x in range(width if y + rim < height else 0):
                columns[x] += entering[x]
            if y < 0:
                continue
            out = advance(raw(sums), (image * height + y) * width)
            for x in range(width):
                out[x] = columns[x - 1] + columns[x] + columns[x + 1]
            for shift in range(2, rim + 1):
                left, right = advance(columns, -shift), advance(columns, shift)
                for x in range(width):
                    out[x] += left[x] + right[x]
            for x in range(width if y >= rim else 0):
                columns[x] -= leaving[x]


def box_sums(values: Array, width: int) -> Array:
    if width == 1:
        return values
    sums, padded = np.empty(values.shape, np.int16), np.empty(values.shape[2] + width, np.int16)
    _box_sums(np.ascontiguousarray(values), width // 2, padded, sums)
    return sums
