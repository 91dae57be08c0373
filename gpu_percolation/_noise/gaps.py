"""Tell missing data from objects, among the regions of an image that are constant.

A constant region that reaches the image's edge is a gap: a border, the outside of a round field,
the space between a detector's modules. But where no field of noise would be left, the constant is
the background, of a drawing or of sparse counts.
"""

import math

import numpy as np

from .._backends import Batch
from .._clusters.engine import Engine
from .._support.arrays import Array
from . import robust
from .windows import all_in_window, covered_by, padded, smoothed, widened

_TILE = 8
_CHANCE = 1e-4  # that noise has a constant window anywhere in an image
_LEAST_SQUARE, _LEAST_LINE = 3, 16
_LEAST_SOLID = 0.4  # of a field of noise lies over half a tile from any constant region
_LEAST_ALIKE = 0.8
_LEAST_TURNS = 0.06  # Along its rows, noise turns so often a pixel even when blurred by 6 pixels.
_LEAST_LONE = 0.3  # of sparse counts have no counted neighbour; a drawing's pixels touch
_MANY_LONE = 30
_MOST_TIES = 0.9  # More equal neighbours than this make sparse counts, or a drawing.
_FRINGE_WIDTH, _FRINGE_SHARE = 3, 0.04


def _tie_chance(same_across: Array) -> float:
    """Return how often neighbours are equal, in a typical tile that is not constant."""
    tall, wide = (min(_TILE, side) for side in same_across.shape)
    down, across = same_across.shape[0] // tall, same_across.shape[1] // wide
    rows = same_across[: down * tall, : across * wide].reshape(down, tall, -1).sum(1, np.uint8)
    shares = rows.reshape(down, across, wide).sum(axis=2) / (tall * wide)
    return robust.median(shares[shares < 1]) if (shares < 1).any() else 1.0


def _constant_regions(image: Array, usable: Array, ties: float) -> Array:
    """Return the squares and lines of equal pixels that are too large for this chance of ties."""
    height, width = image.shape
    area = math.log(_CHANCE / image.size) / math.log(np.clip(ties, 1e-3, _MOST_TIES))
    side, line = max(_LEAST_SQUARE, math.ceil(area**0.5) + 1), max(_LEAST_LINE, math.ceil(area))
    across = (image[:, 1:] == image[:, :-1]) & usable[:, 1:] & usable[:, :-1]
    down = (image[1:] == image[:-1]) & usable[1:] & usable[:-1]
    regions = np.zeros(image.shape, bool)
    for tall, wide in ((side, side), (1, line), (line, 1)):
        if tall <= height and wide <= width:
            windows = np.ones((height - tall + 1, width - wide + 1), bool)
            if wide > 1:
                windows &= all_in_window(across, tall, wide - 1)
            if tall > 1:
                windows &= all_in_window(down, tall - 1, wide)
            if windows.any():
                regions |= covered_by(windows, tall, wide)
    return regions


def _reaching_the_edge(mask: Array, engine: Engine) -> Array:
    labels = engine.label(Batch(mask[None], 1))[0]
    reaches = np.zeros(labels.max() + 1, bool)
    reaches[labels[[0, -1]]] = True
    reaches[labels[:, [0, -1]]] = True
    return reaches[labels] & mask


def _is_field_of_noise(image: Array, varied: Array, constant: Array) -> bool:
    """Tell whether what is not constant is a solid, rough area, rather than lines or shading."""
    if varied.sum() > constant.sum():
        return True
    levels = robust.sample(image, constant)
    if np.mean(levels == np.sort(levels)[len(levels) // 2]) < _LEAST_ALIKE:
        return False  # Many constants are the steps of a smooth, posterised background.
    solid = varied & ~widened(constant, _TILE // 2)
    if solid.sum() <= _LEAST_SOLID * varied.sum():
        return False
    rising, falling = image[:, 1:] > image[:, :-1], image[:, 1:] < image[:, :-1]
    directions = rising[(rising | falling) & solid[:, 1:]]
    return bool(np.count_nonzero(directions[1:] != directions[:-1]) > _LEAST_TURNS * solid.sum())


def is_sparse(marked: Array) -> bool:
    """Tell whether the marked pixels are scattered as counts are, not joined as a drawing's are."""
    rim = padded(marked, 1)
    lone = marked & ~(rim[:-2, 1:-1] | rim[2:, 1:-1] | rim[1:-1, :-2] | rim[1:-1, 2:])
    count = np.count_nonzero(lone)
    # A dense object among the counts lowers their share.
    share = _LEAST_LONE if count < _MANY_LONE else _LEAST_LONE / 6
    return bool(count > share * np.count_nonzero(marked))


def _with_fringe(image: Array, usable: Array, gaps: Array, engine: Engine) -> Array:
    """Add the zone round a saturated gap in which only some of the pixels are saturated."""
    values, rest = image[usable], usable & ~gaps
    for extreme in {values.min(), values.max()}:
        clipped = image == extreme
        if (clipped & gaps).any() and 0 < (clipped & rest).sum() < _FRINGE_SHARE * 2 * rest.sum():
            fringe = smoothed(clipped & rest, _FRINGE_WIDTH) > _FRINGE_SHARE
            gaps = _reaching_the_edge(gaps | fringe | ~usable, engine) & usable
    return gaps


def _constant_gaps(image: Array, usable: Array, engine: Engine) -> Array:
    if image.shape[1] < image.shape[0]:
        return _constant_gaps(image.T, usable.T, engine).T
    none = np.zeros(image.shape, bool)
    if image.shape[1] < _LEAST_SQUARE or not usable.any():
        return none
    ties = _tie_chance((image[:, 1:] == image[:, :-1]) | ~(usable[:, 1:] | usable[:, :-1]))
    if ties < _MOST_TIES:
        constant = _constant_regions(image, usable, ties)
        if not constant.any():
            return none
        if _is_field_of_noise(image, usable & ~constant, constant):
            gaps = _reaching_the_edge(constant | ~usable, engine) & usable
            return _with_fringe(image, usable, gaps, engine) if gaps.any() else none
    # The commonest value is the background. Among sparse counts, other constants are still gaps.
    values = np.sort(robust.sample(image, usable))
    marked = usable & (image != values[len(values) // 2])
    constant = _constant_regions(image, marked, ties=0.5)
    if not is_sparse(marked & ~constant):
        return none
    return _reaching_the_edge(constant | ~usable, engine) & usable


def _copied_rows(image: Array) -> Array:
    """Mark the rows at the top and the bottom that repeat a noisy row, as padding does."""
    copied = np.zeros(len(image), bool)
    for rows, marks in ((image, copied), (image[::-1], copied[::-1])):
        if rows.shape[1] < _LEAST_LINE or np.mean(rows[0, 1:] == rows[0, :-1]) > _MOST_TIES:
            continue
        count = 0
        while count < len(rows) // 4 and np.array_equal(rows[count], rows[count + 1]):
            count += 1
        # In a drawing, the rows further in repeat as well.
        marks[:count] |= count < len(rows) // 4 and np.mean(rows[count] == rows[count + 1]) < 0.5
    return copied


def find_gaps(image: Array, usable: Array, engine: Engine) -> Array:
    """Return which usable pixels of one host image are missing data."""
    padding = (
        _copied_rows(image)[:, None] | _copied_rows(image.T) if min(image.shape) > 1 else False
    )
    return _constant_gaps(image, usable, engine) | (padding & usable)
