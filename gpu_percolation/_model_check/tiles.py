"""A sample of small tiles from each image, from which the model check reads its diagnostics."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._numerics.pixels import as_floats
from .._runtime.batch import Batch
from .._support.arrays import Array, Floats, Integers, Mask

SIDE = 8  # pixels
MIN_USABLE = SIDE**2 // 4  # pixels, for a tile to take part
_MAX_A_SIDE = 26  # So many tiles show an offset of 0.01σ.
_MAX_ORDERED = 8192
# A pixel's score is the number of these quantiles that it passes. Outliers cannot pull it.
LOW_SHARES, HIGH_SHARES = (0.12, 0.37), (0.63, 0.88)


def picked(batch: Batch, rows: Integers | None, columns: Integers | None) -> Array:
    """Copy some rows and columns, or all for None, with NaN where excluded."""

    def pick(images: NDArray[Any]) -> NDArray[Any]:
        if rows is not None:
            images = images[:, rows]
        if columns is not None:
            images = images[:, :, columns]
        return images

    mask = None if batch.exclude is None else pick(batch.exclude)
    return as_floats(Batch(pick(batch.images), exclude=mask))


def evenly(length: int, count: int) -> Integers:
    """Return so many places in range(length), from the first to the last."""
    return np.arange(count) * (length - 1) // max(1, count - 1)


def tile_grid(height: int, width: int) -> tuple[int, int]:
    """Return how many tiles are taken down and across."""
    return min(height // SIDE, _MAX_A_SIDE), min(width // SIDE, _MAX_A_SIDE)


def ordered_step(tiles: int) -> int:
    """Return the step through each tile's pixels for the quantiles. Odd, to take all columns."""
    return 1 + 2 * (tiles * SIDE**2 // (2 * _MAX_ORDERED))


def tile_values(batch: Batch) -> Floats:
    """Return tiles from edge to edge, with the axes (row, column, image, down, across).

    With a tile's own axes first, sums over its pixels are sums of long, contiguous arrays.
    """
    lengths = batch.images.shape[1:]
    down, across = tile_grid(*lengths)
    rows, columns = (
        np.add.outer(np.arange(SIDE), evenly(length - SIDE + 1, count)).ravel()
        for length, count in zip(lengths, (down, across), strict=True)
    )
    values = picked(batch, rows, columns).reshape(-1, SIDE, down, SIDE, across)
    return np.ascontiguousarray(values.transpose(1, 3, 0, 2, 4))


def over_tile(values: NDArray[Any]) -> Array:
    """Sum small whole numbers over each tile's pixels."""
    return values.sum(axis=(0, 1), dtype=np.int16).astype(np.float32)


def quantiles(ordered: Floats, share: float) -> Array:
    """Return one value from each sorted row, among those that are not NaN."""
    count = (ordered == ordered).sum(axis=1)
    return ordered[np.arange(len(ordered)), np.minimum(share * count, count - 1).astype(np.int64)]


@dataclass(frozen=True)
class Tiles:
    """The tiles of N images. Arrays with a value for each tile have the shape (N, down, across)."""

    values: Floats  # as `tile_values` gives them
    ordered: Floats  # (N, some): a sample of each image's values, sorted
    usable: Mask  # for each pixel
    scores: Integers  # for each pixel: 0 to 4, and 0 where it is not usable
    count: Floats  # of each tile's usable pixels, or 0 if they are too few
    mean: Floats  # of each tile's scores
    variance: Floats

    @classmethod
    def of(cls, batch: Batch) -> "Tiles":
        values = tile_values(batch)
        by_image = values.reshape(SIDE**2, len(batch.images), -1)
        step = ordered_step(by_image.shape[2])
        ordered = np.sort(by_image[::step].swapaxes(0, 1).reshape(len(batch.images), -1), axis=1)
        scores = np.zeros(values.shape, np.int8)
        for share in LOW_SHARES:
            scores += (values >= quantiles(ordered, share)[:, None, None]).view(np.int8)
        for share in HIGH_SHARES:
            scores += (values > quantiles(ordered, share)[:, None, None]).view(np.int8)
        usable = values == values
        count, total = over_tile(usable), over_tile(scores)
        mean = total / np.maximum(count, 1)
        variance = (over_tile(scores * scores) - total * mean) / np.maximum(count - 1, 1)
        enough = count >= MIN_USABLE
        return cls(values, ordered, usable, scores, count * enough, mean, variance * enough)

    @functools.cached_property
    def typical_variance(self) -> Floats:
        """Return each image's variance of scores, in the tiles where they vary, as (N, 1, 1)."""
        varied = (self.variance > 0).sum(axis=(1, 2), keepdims=True)
        total = self.variance.sum(axis=(1, 2), keepdims=True)
        return np.where(varied > 0, total / np.maximum(varied, 1), 1)
