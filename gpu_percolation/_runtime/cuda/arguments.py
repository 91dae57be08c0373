"""The structs that the kernels take by value. Each is a record of equally wide fields."""

from typing import Any

import cupy
import numpy as np

from ..._support.arithmetic import ceil_div
from ..._support.arrays import Array, on_device
from ..batch import NO_STOP, Batch
from ..rule import rule_for_all, rules_for
from .loader import blocks_for, launch

TILE = 64  # pixels a side, so that each of a block's threads owns one word of 32
_PIXELS_A_BLOCK = 16384


def struct(field_type: Any, *fields: float) -> Array:
    return np.array(fields, field_type).view([("fields", field_type, len(fields))])


def address(array: Array | None) -> int:
    return 0 if array is None else int(array.data.ptr)


def addresses(*arrays: Array | None) -> Array:
    """Return a struct of pointers. Keep the arrays until the launch is queued."""
    return struct(np.int64, *map(address, arrays))


def blocks_for_rows(height: int, width: int) -> int:
    """Return how many blocks share an image in rows.cuh."""
    return ceil_div(height * max(width, 32), _PIXELS_A_BLOCK)


def rows(batch: Batch) -> tuple[int, int, int]:
    """Return a height, a width and a number of blocks for `Rows`, where no neighbours are read.

    Rows that follow each other in memory are taken as one, which saves starting each.
    """
    _, height, width = batch.images.shape
    arrays = (array for array in (batch.images, batch.exclude) if array is not None)
    if height * width < 1 << 30 and all(a.strides[1] == width * a.strides[2] for a in arrays):
        height, width = 1, height * width
    return height, width, blocks_for_rows(height, width)


def tiles_in(shape: tuple[int, ...]) -> int:
    return ceil_div(shape[-2], TILE) * ceil_div(shape[-1], TILE)


def grid(shape: tuple[int, ...], connectivity: int, stop_at: int = NO_STOP) -> Array:
    height, width = shape[-2:]
    tiles = (ceil_div(height, TILE), ceil_div(width, TILE))
    reciprocals = (ceil_div(1 << 40, divisor) for divisor in (tiles[0] * tiles[1], tiles[1]))
    halves = (half for number in reciprocals for half in (number % 2**32, number >> 32))
    return struct(np.uint32, height, width, *tiles, connectivity, stop_at, *halves)


def strided(images: Array | None) -> tuple[int, ...]:
    return (0, 0, 0, 0) if images is None else (images.data.ptr, *images.strides)


def _rules_on_device(batch: Batch) -> Array:
    thresholds, count = batch.threshold, len(batch.images)
    types = (struct(np.int32, ord(a.dtype.kind), a.itemsize) for a in (thresholds, batch.images))
    everything = struct(np.int64, *rule_for_all(batch.images.dtype))
    rules = cupy.empty((count, 4), np.int64)
    where = (thresholds, np.int64(thresholds.strides[0]))
    settings = (everything, np.int32(batch.dark), np.int32(count))
    launch("common/rules.cu", "make_rules", blocks_for(count), *where, *types, *settings, rules)
    return rules


def batch_struct(batch: Batch, rule: Any = None) -> tuple[Array, Array | None]:
    """Return the struct, and the rules that it points to. Keep those until the launch is queued."""
    rules = None
    if rule is None and batch.per_image:
        made_here = on_device(batch.threshold)
        rules = _rules_on_device(batch) if made_here else cupy.asarray(rules_for(batch))
        rule = (0, 0, 0, 0)
    elif rule is None:
        rule = rules_for(batch)[0]
    pixels = *strided(batch.images), *strided(batch.exclude)
    return struct(np.int64, *pixels, address(rules), *rule), rules


def unthresholded(batch: Batch) -> Array:
    """Return the struct of a batch whose threshold is not used."""
    return batch_struct(batch, rule=(0, 0, 0, 0))[0]
