"""Tell missing data from objects, among the constant parts of an image.

A gap reaches the image's edge: a border, the outside of a round field, the space between a
detector's modules. So each row and column is followed inwards from both ends, for as long as it
stays constant. That is a *run*, and neighbouring runs of one value are a *patch*.
"""

from typing import NamedTuple

import numpy as np

from .._support.arrays import Array, Floats, Integers, Mask
from .grid import Grid, surveyed
from .robust import quantile

MIN_RUN = 3  # pixels, of a gap whose value the picture does not have
SUSPECT_RUN = 8  # pixels. Ties are counted outside runs of this length.
TIED_RUN = 100  # pixels more, times the odds of a tie, for a value that the picture has
MIN_UNEQUAL = 0.05  # of all pairs. With fewer, the constant is the background, as in a drawing.
EXTREME = 0.01  # The picture's range leaves out this share at either end.
MIN_OBJECT = 32  # pixels. Smaller patches come with any enlargement or padding.
FOREIGN = 0.75  # ranges from its middle, beyond which the picture cannot have a value
RIM = 1  # pixels beside a gap, which are often a blend of it and the picture
FRINGE = 16  # pixels beside a gap into which the picture saturates, since its noise fades there


class Gaps(NamedTuple):
    # Pixels that are missing from the left and the right of each row, and then from the top and
    # the bottom of each column.
    depths: Integers
    # Whether one of them might be a saturated object: a bright one, and a dark one.
    doubtful: Mask


class _Runs(NamedTuple):
    """Each field is ordered as `Gaps.depths`."""

    value: Floats
    length: Integers  # of the pixels that have that value
    depth: Integers  # to the last of those, with any missing pixels on the way


def _runs_from_the_left(image: Floats) -> _Runs:
    present = image == image
    value = image[np.arange(len(image)), present.argmax(axis=1)]
    equal = image == value[:, None]
    in_run = equal & np.logical_and.accumulate(equal | ~present, axis=1)
    length = in_run.sum(axis=1)
    return _Runs(value, length, (image.shape[1] - in_run[:, ::-1].argmax(axis=1)) * (length > 0))


def _by_edge(values: Array, height: int, width: int) -> list[Array]:
    return np.split(values, [height, 2 * height, 2 * height + width])


def in_gaps(depths: Integers, shape: tuple[int, ...], y: Integers, x: Integers) -> Array:
    left, right, top, bottom = _by_edge(depths, *shape)
    return (x < left[y]) | (x >= shape[1] - right[y]) | (y < top[x]) | (y >= shape[0] - bottom[x])


def surveyed_pairs(image: Floats, depths: Integers, grid: Grid) -> tuple[Floats, Floats]:
    """Return some finite pixels outside the gaps, and the step from each to its partner."""
    places = grid.pairs
    values = surveyed(image, places)
    missing = in_gaps(depths, image.shape, places[..., 0], places[..., 1]) | np.isinf(values)
    own, near = np.where(missing, np.nan, values)
    return own, near - own


def _judge_patches(
    runs: _Runs, is_gap: Mask, span: int, extreme: Integers, corners: Floats
) -> tuple[Mask, Mask]:
    """Return, for the runs of one edge, which are objects after all, and which may be.

    Only a value at an extreme of the picture can be a saturated object. A patch that spans the
    frame, or has the value of all four corners, is the frame's own. Of the others, one that is
    bright, curved and clear of the corners is an object. The rest cannot be told.
    """
    starts = np.flatnonzero(np.append(True, runs.value[1:] != runs.value[:-1]))
    widths = np.diff(starts, append=len(runs.value))
    deepest, shallowest = (one.reduceat(runs.depth, starts) for one in (np.maximum, np.minimum))
    at_start, at_end = starts == 0, starts + widths == len(runs.value)
    in_all_corners = (runs.value[starts, None] == corners).all(axis=1)
    inset = ~((deepest == span) | (at_start & at_end) | in_all_corners)
    is_object = inset & (extreme[starts] > 0) & (deepest > shallowest + 1) & ~(at_start | at_end)
    count, area = (np.add.reduceat(one * is_gap, starts) for one in (1, runs.length))
    may_be = inset & ~is_object & (count > 1) & (area >= MIN_OBJECT)
    return is_object.repeat(widths), may_be.repeat(widths)


def find_gaps(image: Floats, grid: Grid) -> Gaps:
    """Take an image with NaN wherever it is known to be missing."""
    height, width = image.shape
    edges = [_runs_from_the_left(one) for one in (image, image[:, ::-1], image.T, image.T[:, ::-1])]
    value, length, depth = map(np.concatenate, zip(*edges, strict=True))
    spans = np.repeat([width, height], [2 * height, 2 * width])

    everything, all_steps = surveyed_pairs(image, 0 * depth, grid)
    picture, steps = surveyed_pairs(image, depth * (length >= SUSPECT_RUN), grid)
    usual, unequal = quantile(everything, 0.5), np.count_nonzero(np.abs(steps) > 0)
    if unequal <= MIN_UNEQUAL * np.count_nonzero(all_steps == all_steps):
        is_gap = (depth == spans) & (length >= SUSPECT_RUN) & (value != usual)
        is_gap &= np.isfinite(everything).any()
        return Gaps((depth * is_gap).astype(np.int32), np.zeros(2, bool))

    low, high = quantile(picture, EXTREME), quantile(picture, 1 - EXTREME)
    by_chance = TIED_RUN * np.count_nonzero(steps == 0) / unequal
    is_gap = length >= MIN_RUN + by_chance * (
        abs(value - low / 2 - high / 2) <= FOREIGN * (high - low)
    )
    extreme = ((value >= high).astype(int) - (value <= low)) * (value != quantile(picture, 0.5))
    corners = value[[0, height - 1, height, 2 * height - 1]]
    by_edge = (_by_edge(one, height, width) for one in (is_gap, spans, extreme))
    judged = [
        _judge_patches(runs, gaps, span[0], signs, corners)
        for runs, gaps, span, signs in zip(edges, *by_edge, strict=True)
    ]
    is_object, may_be = map(np.concatenate, zip(*judged, strict=True))
    doubtful = np.array([(may_be & (extreme == sign)).any() for sign in (1, -1)])
    rim = np.where((value == low) | (value == high), FRINGE, RIM)
    return Gaps(((depth + rim) * (is_gap & ~is_object)).astype(np.int32), doubtful)
