"""What a fixed camera is known to see, and the grid of cells that is laid over it."""

from typing import NamedTuple

import numpy as np

from ..._support.arithmetic import ceil_div
from ..._support.arrays import Array, to_device_of

UNWATCHED = 1e30  # the σ of a pixel that is excluded, or never had a value
_MAX_CELLS = 1 << 15  # so that work on cells costs little beside work on pixels


class BackgroundModel(NamedTuple):
    """Contiguous float32 arrays.

    Attributes
    ----------
    background, sigma : (H, W) arrays
        Each pixel's usual value, and its standard deviation.
    envelope : (2, cells down, cells across) array
        How far each cell's pixels go above and below the background when nothing is there.
    excursion : like the envelope
        How far they have gone since they were last near it.
    history : (cells down, cells across) array
        The mean square of the faint contrast about each cell.
    """

    background: Array
    sigma: Array
    envelope: Array
    excursion: Array
    history: Array

    def copied_to_device_of(self, like: Array) -> "BackgroundModel":
        return BackgroundModel(*(to_device_of(array.copy(), like) for array in self))


class Scale(NamedTuple):
    """What the footage's values mean."""

    contrast: float  # the least change of a pixel that is plain to see
    step: float  # between one value and the next: 1 for whole numbers, and otherwise 0
    has_gaps: bool = True  # Some pixels may be unwatched, or lack a value.

    @property
    def min_sigma(self) -> float:
        return max(0.3 * self.step, 1e-4 * self.contrast, 1e-30)  # Rounding adds 0.3 of a step.


def cell_side(shape: tuple[int, ...]) -> int:
    """Return the side of a cell in pixels. It divides a warp's 32 lanes."""
    return next((s for s in (4, 8, 16) if shape[0] * shape[1] <= _MAX_CELLS * s * s), 32)


def cell_grid(shape: tuple[int, ...]) -> tuple[int, int]:
    side = cell_side(shape)
    return ceil_div(shape[0], side), ceil_div(shape[1], side)


def by_cell(image: Array, padding: float) -> Array:
    """Return a host image with the axes (cell row, row, cell column, column)."""
    side = cell_side(image.shape)
    down, across = cell_grid(image.shape)
    missing = (0, down * side - image.shape[0]), (0, across * side - image.shape[1])
    return np.pad(image, missing, constant_values=padding).reshape(down, side, across, side)


def by_pixel(cells: Array, shape: tuple[int, ...]) -> Array:
    """Give each pixel of a host image its cell's value."""
    side = cell_side(shape)
    return cells.repeat(side, axis=-2).repeat(side, axis=-1)[..., : shape[0], : shape[1]]
