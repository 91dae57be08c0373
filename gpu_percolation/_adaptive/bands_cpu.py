"""`bands.py`, compiled for the CPU."""

import math

import numpy as np

from .._numerics.cpu.fitting import dot
from .._runtime.cpu.jit import advance, compiled
from .._runtime.cpu.values import floats, line
from .._support.arrays import Array
from .bands import ERRORS, MIN_ROWS, MIN_SHARE, SCALES


@compiled
def _agree(thirds: Array, scale: int, work: Array) -> bool:
    """The rows of `work` are the three thirds at this scale, and their two differences."""
    count = len(thirds) // scale
    left = line(work, 0)
    middle = line(work, 1)
    right = line(work, 2)
    for i in range(count):
        for third in range(3):
            total = 0.0
            for row in range(i * scale, (i + 1) * scale):
                total += line(thirds, row)[third]
            line(work, third)[i] = total / scale
        line(work, 3)[i] = (left[i] - right[i]) / 2**0.5
        line(work, 4)[i] = (left[i] + right[i] - 2 * middle[i]) / 6**0.5
    variance = 0.0
    for lag in range(4):
        total = 0.0
        for own in range(3, 5):
            total += dot(advance(line(work, own), lag), line(work, own), count - lag)
        variance += (2 if lag else 1) * (total / (2 * (count - lag))) ** 2
    a, b, c = dot(left, middle, count), dot(middle, right, count), dot(left, right, count)
    alike = min(a, b, c) > MIN_SHARE * (a + b + c) / 3
    return alike and a + b + c > ERRORS * math.sqrt(3 * count * variance)


def thirds_agree(thirds: Array) -> bool:
    thirds, work = floats(thirds, np.float64), np.empty((5, len(thirds)))
    scales = (scale for scale in SCALES if len(thirds) // scale >= MIN_ROWS / 2)
    return any(_agree(thirds, scale, work) for scale in scales)
