"""Undo the correlation that blur, demosaicing, resampling and compression leave in noise."""

from dataclasses import dataclass, replace

import numpy as np

from .._inference.step import Prepared, each_image
from .._labelling.engine import Engine
from .._numerics import robust
from .._runtime.forms import SAME, forms, has_cpu_form
from .._support.arrays import Array
from .noise.windows import padded, smoothed, widened

RADIUS = 3
_MAX_PATCHES, _PATCHES_A_TERM = 6000, 8
OUTLIER = 4.0  # in σ
SPIKE_RATIO = 2.5  # to the greatest of its neighbours
FILL_WIDTH = 0.8
PIXELS_A_HOLE = 4  # in a patch, at least
_FLOOR = 0.01  # White noise of this variance is assumed, so no frequency is raised without end.
_GRID = 32  # frequencies a side
LIMIT = 30.0  # in σ


def _earlier_neighbours(shape: tuple[int, ...]) -> tuple[Array, Array, int, int]:
    """Return the offsets of the pixels within the radius that come before one in raster order."""
    down, across = (min(RADIUS, (side - 1) // 4) for side in shape)
    rows, columns = np.mgrid[-down:1, -across : across + 1].reshape(2, -1)
    earlier = (rows < 0) | (columns < 0)
    return rows[earlier], columns[earlier], down, across


@has_cpu_form(".whiten_cpu")
def patch_covariance(
    image: Array, near: Array, exclude: Array, places: Array, offsets: Array
) -> tuple[Array, int]:
    """Return the covariance of the pixels at these offsets from the places, and how many count.

    A patch counts if all of it is `near` the background, and it holds no outlier and few holes. A
    filled hole is a blend of its neighbours, so with many of them any noise would look correlated.
    """
    indices = places[:, None] + offsets
    patches = image.ravel()[indices].astype(np.float64)
    is_quiet = (near.ravel()[indices] & (np.abs(patches) < OUTLIER)).all(axis=1)
    patches = patches[
        is_quiet & (exclude.ravel()[indices].sum(axis=1) <= len(offsets) // PIXELS_A_HOLE)
    ]
    count = max(1, len(patches))
    patches -= patches.sum() / (count * len(offsets))
    return patches.T @ patches / count, len(patches)


def _kernel(image: Array, exclude: Array, background: Array) -> Array | None:
    """Fit an autoregression, and return the symmetric filter with its gain at each frequency.

    The regression's own filter would shift and smear an object. None means the noise is white.
    """
    rows, columns, down, across = _earlier_neighbours(image.shape)
    width = image.shape[1]
    places = robust.places(background, _MAX_PATCHES)
    fits = (places >= down * width) & ((places + across) % width >= 2 * across)
    offsets = np.append(0, rows * width + columns)
    # Scattered holes are well filled, and leaving them all out might leave nothing.
    covariance, count = patch_covariance(
        image, widened(background, 1), exclude, places[fits], offsets
    )
    if not len(rows) or count < _PATCHES_A_TERM * len(rows):
        return None
    covariance += _FLOOR * np.eye(len(covariance))
    weights = np.linalg.solve(covariance[1:, 1:], covariance[0, 1:])
    explained = weights @ covariance[0, 1:] / covariance[0, 0]
    if explained * count < 2 * len(rows):  # Chance explains 1 / count for each term.
        return None
    causal = np.zeros((_GRID, _GRID))
    causal[0, 0], causal[rows, columns] = 1, -weights
    taps = np.fft.irfft2(np.abs(np.fft.rfft2(causal)))
    kernel = np.roll(taps, (down, across), axis=(0, 1))[: 2 * down + 1, : 2 * across + 1]
    # The taps that were cut off matter most to wide objects, so their sum is put back.
    window = np.outer(np.hanning(2 * down + 3)[1:-1], np.hanning(2 * across + 3)[1:-1])
    return (kernel + (taps.sum() - kernel.sum()) * window / window.sum()).astype(np.float32)


@has_cpu_form(".whiten_cpu")
def without_holes(image: Array, exclude: Array) -> tuple[Array, Array]:
    """Clip, and give excluded pixels and spikes the mean of those around. Return the spikes too.

    A spike stands far beyond all its neighbours, as a hot pixel does.
    """
    image = image.clip(-LIMIT, LIMIT)
    rim = padded(np.abs(image), 1)
    sides = np.maximum(rim[:, :-2], rim[:, 2:])
    threes = np.maximum(sides, rim[:, 1:-1])
    neighbours = np.maximum(sides[1:-1], np.maximum(threes[:-2], threes[2:]))
    spikes = np.abs(image) > np.maximum(OUTLIER, SPIKE_RATIO * neighbours)
    kept = ~(exclude | spikes)
    means = smoothed(image * kept, FILL_WIDTH) / (smoothed(kept, FILL_WIDTH) + 1e-6)
    return np.where(kept, image, means), np.flatnonzero(spikes)


@has_cpu_form(".whiten_cpu")
def convolved(image: Array, kernel: Array) -> Array:
    """Apply a kernel that is symmetric about its centre."""
    height, width = image.shape
    down, across = (side // 2 for side in kernel.shape)
    rim = np.pad(image, ((down, down), (across, across)), "symmetric")
    total = image * kernel[down, across]
    for row, column in list(np.ndindex(kernel.shape))[: kernel.size // 2]:
        pair = rim[row:, column:][:height, :width]
        pair = pair + rim[2 * down - row :, 2 * across - column :][:height, :width]
        pair *= kernel[row, column]
        total += pair
    return total


def _one_image(image: Array, exclude: Array, background: Array) -> tuple[Array]:
    filled, spikes = without_holes(image, exclude)
    kernel = _kernel(filled, exclude, background)
    if kernel is None:
        return (image,)
    white = convolved(filled, kernel)
    heights = image.flat[spikes].clip(-LIMIT, LIMIT) - filled.flat[spikes]
    white.flat[spikes] += heights * kernel.max()
    return (white,)


@forms(cpu=SAME, cuda=".whiten_cuda")
def whiten(batch: Prepared, engine: Engine) -> Prepared:
    (images,) = each_image(engine, _one_image, batch.images, batch.exclude, batch.background)
    return replace(batch, images=images)


@dataclass(frozen=True)
class Whiten:
    """Gives images whose noise is nearly uncorrelated, in units of their own."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        return whiten.on(engine.backend_for(batch.images))(batch, engine)
