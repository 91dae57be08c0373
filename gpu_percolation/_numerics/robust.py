"""Centres and spreads that outliers cannot pull, for host arrays."""

import math

import numpy as np

from .._runtime.forms import has_cpu_form
from .._support.arrays import Array

MAD_TO_SIGMA = 1.4826  # A Gaussian's σ is so many of its median absolute deviations.
CLIP = 2.5  # in σ: an outlier counts as no more
CLIPPED_SIGMA = 0.9887  # the σ of a unit Gaussian that is clipped there
SAMPLES = 1 << 14


def sampling_step(count: int, width: int, about: int) -> int:
    """Return the step, in raster order, that meets about so many of `count` usable pixels."""
    step = max(1, count // about)
    # A step that shared a factor with the width, or with a mosaic, would favour some columns.
    while step > 1 and math.gcd(step, 6 * width) > 1:
        step += 1
    return step


def places(usable: Array, about: int) -> Array:
    """Return the flat indices of the usable pixels, or of about so many from all over the image."""
    step = sampling_step(int(np.count_nonzero(usable)), usable.shape[1], about)
    return step * np.flatnonzero(usable.ravel()[::step])


@has_cpu_form(".cpu.robust")
def sample(image: Array, usable: Array, about: int = SAMPLES) -> Array:
    """Return the values at those places."""
    return image.ravel()[places(usable, about)]


@has_cpu_form(".cpu.robust")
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


@has_cpu_form(".cpu.robust")
def nth(values: Array, index: int) -> float:
    """Return the value at this index of a flat array, were it sorted."""
    return float(np.partition(values, index)[index])


def median(values: Array) -> float:
    """Return the upper median of a flat array without NaN, or 0 if it is empty."""
    return nth(values, len(values) // 2) if len(values) else 0.0


@has_cpu_form(".cpu.robust")
def spread(values: Array) -> float:
    """Return the σ of values that lie around 0, or 0 if most of them are 0."""
    sizes = np.abs(values)
    rough = MAD_TO_SIGMA * median(sizes)
    if not rough:
        return 0.0
    # Clipping is as safe as the median, and in Gaussian noise it errs little more than half as far.
    clipped = np.minimum(sizes, CLIP * rough) / rough
    return rough * math.sqrt(clipped @ clipped / len(clipped)) / CLIPPED_SIGMA


@has_cpu_form(".cpu.robust")
def inlier_spread(values: Array) -> float:
    """Return the σ of the values around 0 that are not outliers, even if a third of them are."""
    sizes = np.sort(np.abs(values))
    count, sigma = len(sizes), 0.0
    for _ in range(3 if count else 0):
        sigma = MAD_TO_SIGMA * float(sizes[count // 2])
        count = int(sizes.searchsorted(3 * sigma, side="right"))
    return sigma
