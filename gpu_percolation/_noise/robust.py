"""Centres and spreads that outliers cannot pull, for host arrays."""

import math

import numpy as np

from .._support.arrays import Array

MAD_TO_SIGMA = 1.4826  # A Gaussian's σ is so many of its median absolute deviations.
_CLIP, _CLIPPED_SIGMA = 2.5, 0.9887  # the σ of a unit Gaussian that is clipped there


def sample(image: Array, usable: Array, about: int = 1 << 14) -> Array:
    """Return the usable values, or about so many of them from all over the image."""
    step = max(1, int(np.count_nonzero(usable)) // about)
    # A step that shared a factor with the width, or with a mosaic, would favour some columns.
    while math.gcd(step, 6 * image.shape[-1]) > 1:
        step += 1
    return image.ravel()[::step][usable.ravel()[::step]]


def medians(values: Array) -> Array:
    """Return medians along the last axis, ignoring NaN. They are NaN where nothing else is."""
    ordered = np.sort(values, axis=-1)  # NaN goes last.
    if not np.isnan(ordered[..., -1]).any():
        length = ordered.shape[-1]
        return ordered[..., (length - 1) // 2] / 2 + ordered[..., length // 2] / 2
    count = (ordered == ordered).sum(axis=-1, keepdims=True)
    low = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis=-1)
    high = np.take_along_axis(ordered, count // 2, axis=-1)
    return (low / 2 + high / 2)[..., 0]


def median(values: Array) -> float:
    """Return the upper median of a flat array without NaN, or 0 if it is empty."""
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle]) if len(values) else 0.0


def spread(values: Array) -> float:
    """Return the σ of values that lie around 0, or 0 if most of them are 0."""
    sizes = np.abs(values)
    rough = MAD_TO_SIGMA * median(sizes)
    if not rough:
        return 0.0
    # Clipping is as safe as the median, and in Gaussian noise it errs little more than half as far.
    clipped = np.minimum(sizes, _CLIP * rough) / rough
    return rough * math.sqrt(clipped @ clipped / len(clipped)) / _CLIPPED_SIGMA


def inlier_spread(values: Array) -> float:
    """Return the σ of the values around 0 that are not outliers, even if a third of them are."""
    sizes = np.sort(np.abs(values))
    count, sigma = len(sizes), 0.0
    for _ in range(3 if count else 0):
        sigma = MAD_TO_SIGMA * float(sizes[count // 2])
        count = int(sizes.searchsorted(3 * sigma, side="right"))
    return sigma
