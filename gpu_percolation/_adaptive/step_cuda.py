"""What the adaptive test's steps hand to each other on a device."""

from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np

from .._inference.step import Prepared
from .._runtime.batch import Batch
from .._runtime.cuda import arguments
from .._runtime.cuda.loader import WARPS
from .._support.arithmetic import ceil_div
from .._support.arrays import Array
from .noise.windows import gaussian_taps

MAX_RADIUS = 12  # These three are as in smoothing.cuh.
TILE_ROWS, TILE_COLUMNS = 16, 96


@dataclass(frozen=True)
class OnDevice(Prepared):
    """Its masks are packed as in masks.cuh, and it has no `exclude` and no unit.

    Attributes
    ----------
    usable : (N, H, words) uint32 array
        The pixels that are not excluded.
    is_whole : (N,) bool array
        The images in which that is all of them.
    """

    usable: Array = None
    is_whole: Array = None

    @property
    def residual_batch(self) -> Batch:
        bits = cupy.unpackbits(~self.usable.view(np.uint8), bitorder="little").view(bool)
        count, height, width = self.images.shape
        return Batch(self.residual, exclude=bits.reshape(count, height, -1)[..., :width])


def on_device(batch: Prepared) -> OnDevice:
    assert isinstance(batch, OnDevice), "FindGaps must be the first step"
    return batch


def new_masks(batch: Batch, each: int = 1) -> Array:
    """Return room for so many masks of each image."""
    count, height, width = batch.images.shape
    return cupy.empty((count * each, height, ceil_div(width, 32)), np.uint32)


def new_images(batch: Batch, each: int = 1) -> Array:
    count, height, width = batch.images.shape
    return cupy.empty((count * each, height, width), np.float32)


def sides(batch: Batch) -> tuple[Any, ...]:
    """Return the height and the width, as kernels take them."""
    return tuple(map(np.int32, batch.images.shape[1:]))


def blocks_by_row(batch: Batch) -> int:
    """Return the blocks of a launch in which a warp owns a row."""
    count, height, _ = batch.images.shape
    return int(count * ceil_div(height, WARPS))


def blocks_by_tile(batch: Batch, rows: int = TILE_ROWS, columns: int = TILE_COLUMNS) -> int:
    count, height, width = batch.images.shape
    return int(count * ceil_div(height, rows) * ceil_div(width, columns))


def half_taps(width: float) -> Array:
    """Return the fields of `Taps` in smoothing.cuh."""
    taps = gaussian_taps(width)
    return np.pad(taps[len(taps) // 2 :], (0, MAX_RADIUS - len(taps) // 2))


def float_struct(*arrays: Array) -> Array:
    return arguments.struct(np.float32, *np.concatenate(arrays))
