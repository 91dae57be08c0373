"""Offsets that whole rows share: readout noise, flicker, dead lines and overscan strips."""

import numpy as np

from .._noise import robust
from .._noise.windows import widened
from .._support.arrays import Array

_LEAST_LENGTH, _LEAST_ROWS = 24, 8  # A shorter row's offset would take too much of an object.
_SCALES = (1, 4, 16)  # rows that a band may span
_CLIP = 3.0  # in σ
_STRIP_SHARE = 0.92  # An "object" that covers so much of a row is a band.
_PIECES, _NEIGHBOURS = 8, 11  # of a row, and rows
_LINE_SIGMAS, _UNEVEN = 4.0, 2.0  # times what is typical among the rows
_ERRORS, _LEAST_SHARE = 3.5, 0.5


def _thirds_agree(thirds: Array) -> bool:
    """Tell whether the rows' three thirds share offsets. An object lies in only one or two."""
    for scale in _SCALES:
        count = len(thirds) // scale
        if count < _LEAST_ROWS / 2:
            break
        left, middle, right = thirds[: count * scale].reshape(count, scale, 3).mean(axis=1).T
        products = np.array([left @ middle, middle @ right, left @ right])
        # The thirds' differences hold no band, so they show what chance does to the products.
        own = np.array([(left - right) / 2**0.5, (left + right - 2 * middle) / 6**0.5])
        covariances = [(own[:, lag:] * own[:, : count - lag]).mean() for lag in range(4)]
        error = np.sqrt(count * np.dot(np.square(covariances), [1, 2, 2, 2]))
        alike = products.min() > _LEAST_SHARE * products.mean()
        if alike and products.sum() > _ERRORS * 3**0.5 * error:
            return True
    return False


def strips(usable: Array, objects: Array) -> Array:
    """Return a column that marks the rows which stand out along all their length."""
    covered = np.abs((objects * usable).sum(axis=1, keepdims=True, dtype=np.int32))
    rows = np.arange(len(usable))
    first, last = usable.argmax(axis=1), usable[:, ::-1].argmax(axis=1)
    # A bar that stops short of both edges is an object, however long it is.
    reaches = (objects[rows, first] != 0) | (objects[rows, -1 - last] != 0)
    length = usable.sum(axis=1, keepdims=True, dtype=np.int32)
    return (covered > _STRIP_SHARE * length) & reaches[:, None]


def _among_neighbours(values: Array) -> Array:
    """Return the median of the rows around each row. A border at the edge is its own median."""
    from scipy import ndimage

    return ndimage.median_filter(values, _NEIGHBOURS, mode="nearest", axes=0)


def _lines(residual: Array, usable: Array) -> Array:
    """Mark the rows that stand out from their neighbours, but unevenly, and the rows beside them.

    A band is the same all along. A scratch or a crack that happens to follow a row is not.
    """
    starts = np.arange(_PIECES) * residual.shape[1] // _PIECES
    counts = np.add.reduceat(usable, starts, axis=1, dtype=np.float32)
    means = np.add.reduceat(residual * usable, starts, axis=1) / np.maximum(counts, 1)
    own = np.where(counts > 0, means - _among_neighbours(means), np.nan)
    height = np.nan_to_num(robust.medians(own))
    pieces = np.maximum(np.count_nonzero(counts, axis=1), 1)
    unevenness = np.sqrt(np.nansum((own - height[:, None]) ** 2, axis=1) / pieces)
    stands_out = np.abs(height) > _LINE_SIGMAS * robust.spread(height[counts.any(axis=1)])
    is_uneven = unevenness > _UNEVEN * robust.median(unevenness[counts.any(axis=1)])
    return widened((stands_out & is_uneven)[:, None], 1)[:, 0]


def row_offsets(residual: Array, usable: Array, objects: Array) -> Array | None:
    """Return a column of offsets if the rows are banded. `objects` is 1, -1 or 0 for each pixel.

    Removing bands takes part of any faint object too, so it is done only where there are some.
    """
    height, width = residual.shape
    if width < _LEAST_LENGTH or height < _LEAST_ROWS:
        return None
    clear = usable & ((objects == 0) | strips(usable, objects)) if objects.any() else usable.copy()
    clear &= clear.sum(axis=1, keepdims=True) >= _LEAST_LENGTH // 2
    step = 1 + width // 256
    middles = np.nan_to_num(robust.medians(np.where(clear[:, ::step], residual[:, ::step], np.nan)))
    rest = residual - middles[:, None]
    reach = _CLIP * robust.spread(robust.sample(rest, clear))
    reached = np.cumsum(usable.sum(axis=0, dtype=np.int32))
    starts = np.searchsorted(reached, np.arange(3) * reached[-1] / 3)
    sums = np.add.reduceat(rest.clip(-reach, reach) * clear, starts, axis=1)
    counts = np.add.reduceat(clear, starts, axis=1, dtype=np.float32)
    sums += middles[:, None] * counts
    thirds = sums / np.sqrt(np.maximum(counts, 1))
    if not _thirds_agree(thirds.astype(np.float64)):
        return None
    offsets = sums.sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
    return np.where(_lines(residual, usable), _among_neighbours(offsets), offsets)[:, None]
