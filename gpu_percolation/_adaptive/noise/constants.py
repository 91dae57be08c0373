"""Find the regions of one host image that are too even for its noise."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import robust
from ..._runtime.forms import has_cpu_form
from ..._support.arrays import Array
from .windows import all_in_window, covered_by

TILE = 8
MIN_SQUARE, MIN_LINE = 3, 16
MAX_TIES = 0.9  # More equal neighbours than this make sparse counts, or a drawing.
_CHANCE = 1e-4  # that noise has a constant window anywhere in an image


class Neighbours(NamedTuple):
    """Marks the usable pixels that equal a usable one to their right, or below them."""

    usable: Array
    across: Array
    down: Array

    @classmethod
    def of(cls, image: Array, usable: Array) -> "Neighbours":
        flat, width = image.ravel(), image.shape[1]
        across, down = np.zeros((2, *image.shape), bool)
        for marks, step in ((across.ravel(), 1), (down.ravel(), width)):
            np.equal(flat[:-step], flat[step:], out=marks[:-step])
            if not usable.all():
                marks[:-step] &= usable.ravel()[:-step] & usable.ravel()[step:]
        across[:, -1] = False
        return cls(usable, across, down)


@has_cpu_form(".constants_cpu")
def tie_chance(neighbours: Neighbours) -> float:
    """Return how often neighbours are equal, in a typical tile that is not constant."""
    usable, across, down = neighbours
    pairs = np.zeros(usable.shape, int)
    pairs[:, :-1] += usable[:, :-1] & usable[:, 1:]
    pairs[:-1] += usable[:-1] & usable[1:]
    equal = across.astype(int) + down
    for axis, length in enumerate(usable.shape):
        pairs, equal = (np.add.reduceat(n, range(0, length, TILE), axis) for n in (pairs, equal))
    varied = equal < pairs
    return robust.median(equal[varied] / pairs[varied]) if varied.any() else 1.0


def least_windows(pixels: int, ties: float) -> tuple[int, int]:
    """Return the side of a square and the length of a line that chance does not fill with ties."""
    area = math.log(_CHANCE / pixels) / math.log(min(max(ties, 1e-3), MAX_TIES))
    return max(MIN_SQUARE, math.ceil(area**0.5) + 1), max(MIN_LINE, math.ceil(area))


@has_cpu_form(".constants_cpu")
def constant_regions(neighbours: Neighbours, side: int, line: int) -> Array:
    """Return the pixels of such squares and lines of equal pixels."""
    height, width = neighbours.usable.shape
    regions = np.zeros((height, width), bool)
    for tall, wide in ((side, side), (1, line), (line, 1)):
        if tall <= height and wide <= width:
            windows = np.ones((height - tall + 1, width - wide + 1), bool)
            if wide > 1:
                windows &= all_in_window(neighbours.across[:, :-1], tall, wide - 1)
            if tall > 1:
                windows &= all_in_window(neighbours.down[:-1], tall - 1, wide)
            if windows.any():
                regions |= covered_by(windows, tall, wide)
    return regions
