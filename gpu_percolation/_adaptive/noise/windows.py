"""Filters over small windows of one host image."""

import functools
import math

import numpy as np

from ..._runtime.forms import has_cpu_form
from ..._support.arrays import Array

_STRIP = 32  # rows


def padded(image: Array, rows: int, columns: int | None = None) -> Array:
    """Surround an image with zeros. For small images this is much quicker than `np.pad`."""
    height, width = image.shape
    columns = rows if columns is None else columns
    larger = np.zeros((height + 2 * rows, width + 2 * columns), image.dtype)
    larger[rows : rows + height, columns : columns + width] = image
    return larger


def all_in_window(mask: Array, height: int, width: int) -> Array:
    """Tell, for each window that fits in the mask, whether all of it is true."""
    for length in (height, width):
        done = 1
        while done < length:
            shift = min(done, length - done)
            mask = mask[:-shift] & mask[shift:]
            done += shift
        mask = mask.T
    return mask


def covered_by(windows: Array, height: int, width: int) -> Array:
    """Return the pixels of the windows that `all_in_window` marked."""
    return ~all_in_window(~padded(windows, height - 1, width - 1), height, width)


@has_cpu_form(".windows_cpu")
def widened(mask: Array, radius: int) -> Array:
    """Add every pixel within `radius` rows and columns of the mask."""
    return ~all_in_window(~padded(mask, radius), 2 * radius + 1, 2 * radius + 1)


def opened(mask: Array, side: int) -> Array:
    """Keep the parts of the mask that a square of this side fits into."""
    height, width = min(side, mask.shape[0]), min(side, mask.shape[1])
    return covered_by(all_in_window(mask, height, width), height, width)


@functools.cache
def gaussian_taps(width: float) -> Array:
    """Return the weights of a Gaussian of this standard deviation, out to three times that."""
    radius = math.ceil(3 * width)
    taps = np.exp(-((np.arange(-radius, radius + 1) / width) ** 2) / 2)
    return taps / taps.sum()


@functools.cache
def _band_matrix(width: float) -> Array:
    """Return the matrix that takes a strip of rows, with its rim, to the smoothed strip."""
    taps = gaussian_taps(width)
    matrix = np.zeros((_STRIP, _STRIP + len(taps) - 1), np.float32)
    for row in range(_STRIP):
        matrix[row, row : row + len(taps)] = taps
    return matrix


@has_cpu_form(".windows_cpu")
def smoothed(image: Array, width: float) -> Array:
    """Convolve with a Gaussian of this standard deviation, with zeros outside the image.

    As products with a band matrix, this takes a fraction of the time of SciPy's filter.
    """
    matrix = _band_matrix(width)
    radius = len(gaussian_taps(width)) // 2
    image = image.astype(np.float32, copy=False)
    for _ in range(2):
        result, length = np.empty(image.shape, np.float32), len(image)
        for start in range(0, length, _STRIP):
            first = max(0, start - radius)
            last = min(length, start + _STRIP + radius)
            part = matrix[: length - start, first - start + radius : last - start + radius]
            np.matmul(part, image[first:last], out=result[start : start + _STRIP])
        image = result.T
    return np.ascontiguousarray(image)


@has_cpu_form(".windows_cpu")
def despeckled(image: Array, limit: float) -> Array:
    """Clip, and take the median of three pixels down and then across. Lone outliers vanish."""
    image = np.pad(image.clip(-limit, limit), 1, "reflect")
    for _ in range(2):
        before, here, after = image[:-2], image[1:-1], image[2:]
        low, high = np.minimum(before, after), np.maximum(before, after)
        image = np.maximum(low, np.minimum(here, high)).T
    return image


def window_counts(mask: Array, radius: int) -> Array:
    """Count the true pixels within `radius` rows and columns, which must be under 8."""
    counts = padded(mask.astype(np.uint8), radius)
    for length in mask.shape:
        shifted = (counts[start : start + length] for start in range(2 * radius + 1))
        counts = functools.reduce(np.add, shifted).T
    return counts
