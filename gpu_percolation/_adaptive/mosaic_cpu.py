"""`mosaic.py`, compiled for the CPU."""

import numpy as np

from .._runtime.cpu.jit import compiled, raw
from .._runtime.cpu.values import flags, floats, line
from .._support.arithmetic import ceil_div
from .._support.arrays import Array


@compiled
def _gather(image: Array, exclude: Array, period: int, steps: tuple[int, int], out: Array) -> int:
    (height, width), most, count = image.shape, out.shape[2], 0
    for top in range(0, height - period + 1, period * steps[0]):
        for left in range(period, width - period + 1, period * steps[1]):
            holes, at = 0, count
            for y in range(top, top + period):
                for x in range(left, left + period):
                    raw(out)[at] = line(image, y)[x]
                    raw(out)[at + out.size // 2] = line(image, y)[x - period]
                    holes |= line(exclude, y)[x] | line(exclude, y)[x - period]
                    at += most
            count += not holes
    return count


def cell_samples(image: Array, exclude: Array, period: int, steps: tuple[int, int]) -> Array:
    down, across = (side // period for side in image.shape)
    out = np.empty(
        (2, period**2, ceil_div(down, steps[0]) * ceil_div(across, steps[1])), np.float32
    )
    return out[..., : _gather(floats(image), flags(exclude), period, steps, out)]
