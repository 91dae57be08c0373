"""Centres and spreads that outliers cannot pull, for host arrays."""

import numpy as np

from .._support.arrays import Array

MAD_TO_SIGMA = 1.4826  # A Gaussian's σ is so many of its median absolute deviations.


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
