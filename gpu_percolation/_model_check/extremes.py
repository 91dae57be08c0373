"""Diagnostics of pixels that are not noise: constant regions, and spots too small for a cluster."""

import numpy as np

from .._numerics import robust
from .._runtime.batch import Batch
from .._support.arrays import Array, Floats
from .tiles import SIDE, Tiles, evenly, picked, quantiles

LINE_SAMPLES = 48  # pixels of each row and column, which is enough to show that it varies
MIN_RUN = 2 * SIDE  # equal pixels, however seldom the noise ties
# The share of neighbours that tie is kept within these, so that its logarithm is of use.
MIN_TIES = 0.01
MAX_TIES = 0.99
TILES_FOR_A_NOISY = 4  # An image is noisy if more than one tile in so many is.
CHANCE = 1e-4  # that noise shows either in an image


def _constant(values: Floats, axis: int | tuple[int, ...], least: Floats) -> Array:
    """Tell where at least so many values are usable, and all of those are equal."""
    alike = np.fmin.reduce(values, axis=axis) == np.fmax.reduce(values, axis=axis)
    return alike & ((values == values).sum(axis=axis) >= least) if alike.any() else alike


def constant_at_edge(batch: Batch, values: Floats) -> Array:
    """Tell whether a tile at the edge, or a whole line, is constant in an image that is noisy.

    `values` are the batch's tiles.
    """
    images, height, width = batch.images.shape
    pairs = SIDE * (SIDE - 1)
    same = (values[:, 1:] == values[:, :-1]).sum(axis=(0, 1), dtype=np.int8)
    noisy = (same < pairs) & (values[0, 0] == values[0, 0])
    ties = (same * noisy).sum(axis=(1, 2)) / np.maximum(pairs * noisy.sum(axis=(1, 2)), 1)
    # The commonest value has a chance of at most √ties, and a run of it must be rarer than this.
    least = 1 + 2 * np.log(CHANCE / (height + width)) / np.log(ties.clip(MIN_TIES, MAX_TIES))
    least = np.maximum(least, MIN_RUN)[:, None]
    rim = np.concatenate(
        [values[:, :, :, i] for i in (0, -1)] + [values[..., i] for i in (0, -1)], 3
    )
    found = _constant(rim, (0, 1), least).any(axis=1)
    rows = picked(batch, None, evenly(width, min(width, LINE_SAMPLES))).swapaxes(1, 2)
    columns = picked(batch, evenly(height, min(height, LINE_SAMPLES)), None)
    for lines in (np.ascontiguousarray(rows), columns):
        found |= _constant(lines, 1, least).any(axis=1)
    return found & (noisy.reshape(images, -1).mean(axis=1) > 1 / TILES_FOR_A_NOISY)


def rare_share(pixels: int) -> float:
    """Return a share so small that independent noise has no 2×2 pixels from it."""
    return float((CHANCE / pixels) ** (1 / 4))


def rare_value(tiles: Tiles, pixels: int, dark: bool) -> Array:
    """Return for each image a value that independent noise does not pass in 2×2 pixels."""
    share = rare_share(pixels)
    return quantiles(tiles.ordered, share if dark else 1 - share)


def has_spot(batch: Batch, limits: Floats, dark: bool) -> Array:
    """Tell whether 2×2 pixels are all beyond each image's limit. This reads every pixel."""
    images, known = batch.images, limits == limits
    if images.dtype.kind in "iu":  # Comparing in the images' own type spares a copy.
        kind = np.iinfo(images.dtype)
        whole = (np.ceil if dark else np.floor)(np.nan_to_num(limits.astype(np.float64)))
        limits = whole.clip(kind.min, np.nextafter(kind.max + 1.0, 0)).astype(images.dtype)
    limit = limits[:, None, None]
    beyond = images < limit if dark else images > limit
    if batch.exclude is not None:
        beyond &= ~batch.exclude
    beyond = beyond[:, 1:] & beyond[:, :-1]
    return (beyond[:, :, 1:] & beyond[:, :, :-1]).any(axis=(1, 2)) & known


def highest_spot(images: Floats, dark: bool) -> float:
    """Return how far from its median any of some host images reaches in 2×2 pixels."""
    heights = images - robust.medians(images.reshape(len(images), -1))[:, None, None]
    heights = -heights if dark else heights
    heights = np.minimum(heights[:, 1:], heights[:, :-1])
    heights = np.minimum(heights[:, :, 1:], heights[:, :, :-1])
    return float(heights.max(initial=0, where=np.isfinite(heights)))
