"""`ties.py`, compiled for the CPU."""

import numpy as np

from .._numerics.cpu.dither import chances
from .._numerics.dither import CHANCE_BITS
from .._runtime.batch import Batch
from .._runtime.cpu.jit import compiled
from .._runtime.cpu.lanes import clipped, converted, counting, lanes_before, put_before, where
from .._runtime.cpu.scratch import temporary
from .._runtime.cpu.values import Memory, Values, flags, line, row_of
from .._support.arrays import Array
from .ties import LIMIT, Rounding, centred

_LANES = 16


@compiled
def _dither(
    like: Array,
    pixels: Memory,
    usable: Array,
    numbers: tuple[float, float, float],
    salt: int,
    out: Array,
) -> None:
    (height, width), (centre, gain, dither) = out.shape, numbers
    for y in range(height):
        row = row_of(like, pixels, 0, y)
        for x in range(0, width, _LANES):
            exact = (converted(lanes_before(row, x, _LANES, width), np.float64) - centre) * gain
            marks = converted(lanes_before(line(usable, y), x, _LANES, width), np.int32)
            values = where(marks > 0, clipped(converted(exact, np.float32), LIMIT), 0)
            chance = converted(chances(counting(_LANES) + (salt + y * width + x)), np.float32)
            put_before(line(out, y), x, values + (chance * 0.5**CHANCE_BITS - 0.5) * dither, width)


def dithered(image: Array, usable: Array, rounding: Rounding) -> Array:
    centre, scale = float(rounding.centre), rounding.scale
    # Only NumPy subtracts 64-bit integers exactly, and a denormal scale has no reciprocal.
    if image.dtype.itemsize == 8 and (image.dtype.kind != "f" or 1 / scale == np.inf):
        with np.errstate(over="ignore"):
            image = centred(image, rounding.centre) / scale
            centre = 0.0
            scale = 1.0
    values = Values.of(Batch(image[None]))
    out = temporary(image.shape, np.float32)
    numbers = centre, 1 / scale, float(rounding.dither / rounding.scale)
    _dither(*values.memory[:2], flags(usable), numbers, rounding.salt, out)
    return out
