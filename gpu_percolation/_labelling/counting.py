"""Count or add up by label, on the host or on a device.

CuPy's own bincount goes to CUB, which keeps a histogram for every block of threads. With a bin for
each cluster, that is gigabytes for one large frame of noise.
"""

import numpy as np

from .._support.arrays import Array, namespace, on_device


def counts(indices: Array, length: int) -> Array:
    """Return how often each index below `length` occurs, as int64."""
    if not on_device(indices):
        return np.bincount(indices, minlength=length)
    cupy = namespace(indices)
    total = cupy.zeros(length, np.int32)  # No image has 2³¹ pixels.
    cupy.add.at(total, indices, 1)
    return total.astype(np.int64)


def sums(indices: Array, values: Array, length: int) -> Array:
    """Return the sum of the values that have each index below `length`, as float64."""
    if not on_device(indices):
        return np.bincount(indices, values, minlength=length)
    cupy = namespace(indices)
    total = cupy.zeros(length, np.float64)
    cupy.add.at(total, indices, values.astype(np.float64, copy=False))
    return total


def sizes_by_label(labels: Array) -> Array:
    """Return the sizes of one image's labels 0, 1, 2 …, where that of the background is 0."""
    return counts(labels[labels > 0], int(labels.max()) + 1)
