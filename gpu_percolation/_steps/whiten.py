"""Undo the correlation that blur, demosaicing, resampling and compression leave in noise."""

from dataclasses import dataclass, replace

import numpy as np

from .._clusters.engine import Engine
from .._noise import robust
from .._noise.windows import all_in_window, local_mean, padded, widened
from .._support.arrays import Array
from .step import Prepared, each_image

_RADIUS = 3
_MOST_PATCHES, _PATCHES_A_TERM = 6000, 8
_OUTLIER = 4.0  # in σ
_FLOOR = 0.01  # White noise of this variance is assumed, so no frequency is raised without end.
_GRID = 32  # frequencies a side
_LIMIT = 30.0  # in σ


def _earlier_neighbours(shape: tuple[int, ...]) -> tuple[Array, Array, int, int]:
    """Return the offsets of the pixels within the radius that come before one in raster order."""
    down, across = (min(_RADIUS, (side - 1) // 4) for side in shape)
    rows, columns = np.mgrid[-down:1, -across : across + 1].reshape(2, -1)
    earlier = (rows < 0) | (columns < 0)
    return rows[earlier], columns[earlier], down, across


def _kernel(image: Array, quiet: Array) -> Array | None:
    """Fit an autoregression, and return the symmetric filter with its gain at each frequency.

    The regression's own filter would shift and smear an object. None means the noise is white.
    """
    rows, columns, down, across = _earlier_neighbours(image.shape)
    whole = all_in_window(quiet, down + 1, 2 * across + 1)
    places = np.arange(image.size).reshape(image.shape)[down:, across : image.shape[1] - across]
    places = robust.sample(places, whole, _MOST_PATCHES)
    if not len(rows) or len(places) < _PATCHES_A_TERM * len(rows):
        return None
    patches = image.ravel()[places[:, None] + np.r_[0, rows * image.shape[1] + columns]]
    patches -= patches.mean()
    covariance = (patches.T @ patches).astype(np.float64) / len(places)
    covariance += _FLOOR * np.eye(len(covariance))
    weights = np.linalg.solve(covariance[1:, 1:], covariance[0, 1:])
    explained = weights @ covariance[0, 1:] / covariance[0, 0]
    if explained * len(places) < 2 * len(rows):  # Chance explains 1 / count for each term.
        return None
    causal = np.zeros((_GRID, _GRID))
    causal[0, 0], causal[rows, columns] = 1, -weights
    taps = np.fft.irfft2(np.abs(np.fft.rfft2(causal)))
    kernel = np.roll(taps, (down, across), axis=(0, 1))[: 2 * down + 1, : 2 * across + 1]
    # The taps that were cut off matter most to wide objects, so their sum is put back.
    window = np.outer(np.hanning(2 * down + 3)[1:-1], np.hanning(2 * across + 3)[1:-1])
    return (kernel + (taps.sum() - kernel.sum()) * window / window.sum()).astype(np.float32)


def _spikes(image: Array) -> Array:
    """Return the pixels that stand far beyond all their neighbours, as hot pixels do."""
    rim = padded(np.abs(image), 1)
    sides = np.maximum(rim[:, :-2], rim[:, 2:])
    threes = np.maximum(sides, rim[:, 1:-1])
    neighbours = np.maximum(sides[1:-1], np.maximum(threes[:-2], threes[2:]))
    return np.abs(image) > np.maximum(_OUTLIER, 2.5 * neighbours)


def _convolved(image: Array, kernel: Array) -> Array:
    """Apply a kernel that is symmetric about its centre."""
    (height, width), (down, across) = image.shape, (side // 2 for side in kernel.shape)
    rim = np.pad(image, ((down, down), (across, across)), "symmetric")
    total = image * kernel[down, across]
    for row, column in list(np.ndindex(kernel.shape))[: kernel.size // 2]:
        pair = rim[row:, column:][:height, :width]
        pair = pair + rim[2 * down - row :, 2 * across - column :][:height, :width]
        pair *= kernel[row, column]
        total += pair
    return total


def _whiten(image: Array, exclude: Array, background: Array) -> tuple[Array]:
    image = image.clip(-_LIMIT, _LIMIT)
    spikes = _spikes(image)
    filled = image
    if (missing := exclude | spikes).any():
        filled = np.where(missing, local_mean(image, ~missing, 0.8), image)
    # Scattered holes are well filled, and leaving them all out might leave nothing.
    quiet = widened(background, 1) & (np.abs(filled) < _OUTLIER)
    kernel = _kernel(filled, quiet)
    if kernel is None:
        return (image,)
    white = _convolved(filled, kernel)
    white += (image - filled) * spikes * kernel.max()
    return (white,)


@dataclass(frozen=True)
class Whiten:
    """Gives images whose noise is nearly uncorrelated, in units of their own."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        (images,) = each_image(_whiten, batch.images, batch.exclude, batch.background)
        return replace(batch, images=images)
