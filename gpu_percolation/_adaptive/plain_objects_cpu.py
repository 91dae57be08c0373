"""`plain_objects.py`, compiled for the CPU."""

import math
from typing import Any

import numpy as np

from .._runtime.cpu.jit import compiled, raw
from .._runtime.cpu.lanes import lanes_before, put_before
from .._runtime.cpu.scratch import temporary
from .._runtime.cpu.values import flags, floats
from .._support.arrays import Array
from .plain_objects import SKEW_SCORE, Skew

_LANES = 32
_real = np.float32


@compiled
def _unskew(image: Array, usable: Array, numbers: tuple[Any, Any, Any, Any], out: Array) -> None:
    middle, gain, sign, bend = numbers
    for i in range(image.size):
        scaled = (raw(image)[i] - middle) * gain
        root = _real(math.sqrt(_real(1) + _real(4) * bend * abs(scaled)))
        tail = (root - _real(1)) * (_real(0.5) / bend)
        raw(out)[i] = sign * (tail if scaled > _real(0) else scaled) * _real(raw(usable)[i])


def unskewed(image: Array, usable: Array, skew: Skew) -> Array:
    sign = math.copysign(1, skew.bend)
    out = temporary(image.shape, np.float32)
    middle, gain = _real(skew.middle), _real(sign * 2 * SKEW_SCORE / skew.span)
    _unskew(floats(image), flags(usable), (middle, gain, _real(sign), _real(abs(skew.bend))), out)
    return out


@compiled
def _compare(image: Array, limit: float, out: Array) -> None:
    for i in range(0, image.size, _LANES):
        pixels = lanes_before(raw(image), i, _LANES, image.size)
        put_before(raw(out), i, (pixels < -limit) - (pixels > limit), image.size)


def beyond(image: Array, limit: float) -> Array:
    out = temporary(image.shape, np.int8)
    _compare(floats(image), float(limit), out)
    return out
