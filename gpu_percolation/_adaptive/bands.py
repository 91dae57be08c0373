"""Offsets that whole rows share: readout noise, flicker, dead lines and overscan strips."""

import numpy as np

from .._numerics import robust
from .._runtime.forms import has_cpu_form
from .._support.arrays import Array
from .noise.sums import piece_sums, row_counts, row_samples
from .noise.windows import widened

_MIN_LENGTH, MIN_ROWS = 24, 8  # A shorter row's offset would take too much of an object.
SCALES = (1, 4, 16)  # rows that a band may span
_CLIP = 3.0  # in σ
_SPREAD_ROWS = 256  # Their samples give that σ.
_STRIP_SHARE = 0.92  # An "object" that covers so much of a row is a band.
_PIECES, _NEIGHBOURS = 8, 11  # of a row, and rows
_LINE_SIGMAS, _UNEVEN = 4.0, 2.0  # times what is typical among the rows
ERRORS, MIN_SHARE = 3.5, 0.5


@has_cpu_form(".bands_cpu")
def thirds_agree(thirds: Array) -> bool:
    """Tell whether the rows' three thirds share offsets. An object lies in only one or two."""
    for scale in SCALES:
        count = len(thirds) // scale
        if count < MIN_ROWS / 2:
            break
        left, middle, right = thirds[: count * scale].reshape(count, scale, 3).mean(axis=1).T
        products = np.array([left @ middle, middle @ right, left @ right])
        # The thirds' differences hold no band, so they show what chance does to the products.
        own = np.array([(left - right) / 2**0.5, (left + right - 2 * middle) / 6**0.5])
        covariances = [(own[:, lag:] * own[:, : count - lag]).mean() for lag in range(4)]
        error = np.sqrt(count * np.dot(np.square(covariances), [1, 2, 2, 2]))
        alike = products.min() > MIN_SHARE * products.mean()
        if alike and products.sum() > ERRORS * 3**0.5 * error:
            return True
    return False


def strips(usable: Array, objects: Array) -> Array:
    """Return a column that marks the rows which stand out along all their length."""
    covered = np.abs(row_counts(usable & (objects > 0)) - row_counts(usable & (objects < 0)))
    marked = covered > _STRIP_SHARE * row_counts(usable)
    rows = np.flatnonzero(marked)
    first = usable[rows].argmax(axis=1)
    last = usable[rows, ::-1].argmax(axis=1)
    # A bar that stops short of both edges is an object, however long it is.
    marked[rows] = (objects[rows, first] != 0) | (objects[rows, -1 - last] != 0)
    return marked[:, None]


def _among_neighbours(values: Array) -> Array:
    """Return the median of the rows around each row. A border at the edge is its own median."""
    around = np.arange(len(values))[:, None] + np.arange(_NEIGHBOURS) - _NEIGHBOURS // 2
    return robust.medians(values.T.take(around, axis=-1, mode="clip")).T


def _lines(residual: Array, usable: Array) -> Array:
    """Mark the rows that stand out from their neighbours, but unevenly, and the rows beside them.

    A band is the same all along. A scratch or a crack that happens to follow a row is not.
    """
    starts = np.arange(_PIECES) * residual.shape[1] // _PIECES
    sums, counts = piece_sums(residual, usable, starts, np.zeros(len(usable), np.float32), np.inf)
    means = sums / np.maximum(counts, 1)
    own = np.where(counts > 0, means - _among_neighbours(means), np.nan)
    height = np.nan_to_num(robust.medians(own))
    pieces = np.maximum(np.count_nonzero(counts, axis=1), 1)
    unevenness = np.sqrt(np.nansum((own - height[:, None]) ** 2, axis=1) / pieces)
    stands_out = np.abs(height) > _LINE_SIGMAS * robust.spread(height[counts.any(axis=1)])
    is_uneven = unevenness > _UNEVEN * robust.median(unevenness[counts.any(axis=1)])
    return widened((stands_out & is_uneven)[:, None], 1)[:, 0]


def row_offsets(residual: Array, usable: Array, clear: Array) -> Array | None:
    """Return a column of offsets if the rows are banded. Only the `clear` pixels are averaged.

    Removing bands takes part of any faint object too, so it is done only where there are some.
    """
    height, width = residual.shape
    if width < _MIN_LENGTH or height < MIN_ROWS:
        return None
    lengths = row_counts(clear)
    lengths[lengths < _MIN_LENGTH // 2] = 0
    samples = row_samples(residual, clear, lengths)
    middles = np.nan_to_num(robust.medians(samples))
    step = 1 + height // _SPREAD_ROWS
    rest = samples[::step] - middles[::step, None]
    reach = _CLIP * robust.spread(rest[rest == rest])
    reached = np.cumsum(row_counts(usable.T))
    starts = np.searchsorted(reached, np.arange(3) * reached[-1] / 3)
    sums, counts = piece_sums(residual, clear, starts, middles, reach)
    sums[lengths == 0] = counts[lengths == 0] = 0
    sums += middles[:, None] * counts
    thirds = sums / np.sqrt(np.maximum(counts, 1))
    if not thirds_agree(thirds):
        return None
    offsets = sums.sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
    offsets = np.where(_lines(residual, usable), _among_neighbours(offsets), offsets)
    return offsets.astype(np.float32)[:, None]
