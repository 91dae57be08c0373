"""Tell missing data from objects, among the regions of an image that are constant.

A constant region that reaches the image's edge is a gap: a border, the outside of a round field,
the space between a detector's modules. But where no field of noise would be left, the constant is
the background, of a drawing or of sparse counts.
"""

from dataclasses import replace

import numpy as np

from ..._labelling.engine import Engine
from ..._numerics import robust
from ..._runtime.batch import Batch
from ..._support.arrays import Array
from .constants import (
    MAX_TIES,
    MIN_LINE,
    TILE,
    Neighbours,
    constant_regions,
    least_windows,
    tie_chance,
)
from .windows import padded, widened, window_counts

_MIN_SOLID = 0.4  # of a field of noise lies over half a tile from any constant region
_MIN_ALIKE = 0.8
_MIN_TURNS = 0.06  # Along its rows, noise turns so often a pixel even when blurred by 6 pixels.
_MIN_LONE = 0.3  # of sparse counts have no counted neighbour; a drawing's pixels touch
_MANY_LONE = 30
_FRINGE_RADIUS, _FRINGE_COUNT = 5, 5  # So many saturated pixels so near make a fringe,
_MAX_FRINGE = 0.08  # unless this share of all the pixels is saturated.


def _commonest(image: Array, among: Array) -> Array:
    """Return the median of a sample, which is any value that most of these pixels have."""
    values = np.sort(robust.sample(image, among))
    return values[len(values) // 2] if len(values) else image.flat[among.argmax()]


def _reaching_the_edge(mask: Array, engine: Engine) -> Array:
    labels = replace(engine, connectivity=4).label(Batch(mask[None], 1))[0]
    reaches = np.zeros(labels.max() + 1, bool)
    reaches[labels[[0, -1]]] = True
    reaches[labels[:, [0, -1]]] = True
    return reaches[labels] & mask


def _is_field_of_noise(image: Array, varied: Array, constant: Array) -> bool:
    """Tell whether what is not constant is a solid, rough area, rather than lines or shading."""
    if varied.sum() > constant.sum():
        return True
    levels = robust.sample(image, constant)
    if np.count_nonzero(levels == _commonest(image, constant)) < _MIN_ALIKE * len(levels):
        return False  # Many constants are the steps of a smooth, posterised background.
    solid = varied & ~widened(constant, TILE // 2)
    if solid.sum() <= _MIN_SOLID * varied.sum():
        return False
    rising, falling = image[:, 1:] > image[:, :-1], image[:, 1:] < image[:, :-1]
    rows, columns = np.nonzero((rising | falling) & solid[:, 1:])
    turns = np.diff(rising[rows, columns]) & (np.diff(rows) == 0)
    return bool(np.count_nonzero(turns) > _MIN_TURNS * solid.sum())


def is_sparse(marked: Array) -> bool:
    """Tell whether the marked pixels are scattered as counts are, not joined as a drawing's are."""
    rim = padded(marked, 1)
    lone = marked & ~(rim[:-2, 1:-1] | rim[2:, 1:-1] | rim[1:-1, :-2] | rim[1:-1, 2:])
    count = np.count_nonzero(lone)
    # A dense object among the counts lowers their share.
    share = _MIN_LONE if count < _MANY_LONE else _MIN_LONE / 6
    return bool(count > share * np.count_nonzero(marked))


def _with_fringe(image: Array, usable: Array, gaps: Array, engine: Engine) -> Array:
    """Add the zone round a saturated gap in which only some of the pixels are saturated."""
    values, rest = image[usable], usable & ~gaps
    for extreme in (values.min(), values.max()):
        clipped = image == extreme
        count = np.count_nonzero(clipped & rest)
        if (clipped & gaps).any() and 0 < count < _MAX_FRINGE * np.count_nonzero(rest):
            fringe = window_counts(clipped & rest, _FRINGE_RADIUS) >= _FRINGE_COUNT
            gaps = _reaching_the_edge(gaps | fringe | ~usable, engine) & usable
    return gaps


def _constant_gaps(image: Array, usable: Array, engine: Engine) -> Array:
    none = np.zeros(image.shape, bool)
    if not usable.any():
        return none
    neighbours = Neighbours.of(image, usable)
    ties = tie_chance(neighbours)
    if ties < MAX_TIES:
        constant = constant_regions(neighbours, *least_windows(image.size, ties))
        if not constant.any():
            return none
        if _is_field_of_noise(image, usable & ~constant, constant):
            gaps = _reaching_the_edge(constant | ~usable, engine) & usable
            return _with_fringe(image, usable, gaps, engine) if gaps.any() else none
    # The commonest value is the background. Among sparse counts, other constants are still gaps.
    marked = usable & (image != _commonest(image, usable))
    constant = constant_regions(Neighbours.of(image, marked), *least_windows(image.size, ties=0.5))
    if not is_sparse(marked & ~constant):
        return none
    return _reaching_the_edge(constant | ~usable, engine) & usable


def _copied_rows(image: Array) -> int:
    """Count the first rows that repeat a noisy row, as padding does."""
    count, most = 0, len(image) // 4
    while count < most and np.array_equal(image[count], image[count + 1]):
        count += 1
    if not 0 < count < most or image.shape[1] < MIN_LINE:
        return 0
    is_noisy = np.mean(image[0, 1:] == image[0, :-1]) <= MAX_TIES
    # In a drawing, the rows further in repeat as well.
    return count if is_noisy and np.mean(image[count] == image[count + 1]) < 0.5 else 0


def find_gaps(image: Array, usable: Array, engine: Engine) -> Array:
    """Return which usable pixels of one host image are missing data."""
    gaps = _constant_gaps(image, usable, engine)
    for turns in range(4):
        if count := _copied_rows(np.rot90(image, turns)):
            np.rot90(gaps, turns)[:count] |= np.rot90(usable, turns)[:count]
    return gaps
