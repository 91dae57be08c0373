"""Sharp jumps in a grid of block values: the seams of amplifiers, and the rims of wide objects."""

import functools

import numpy as np

from .._numerics import robust
from .._support.arrays import Array
from .noise.windows import widened

_SEAM_ERRORS, _RIM_ERRORS = 4.0, 3.5
_MIN_ENCLOSED = 0.02  # of the blocks. A smaller object hardly bends a surface.
_MIN_SEAM_BLOCKS = 6
_MARGIN_SHARES = (0.2, 0.7)  # Less is a border. With more, an ordinary fit finds the background.
_MAX_OF_EDGE, _MOSTLY_SHARP = 0.65, 0.9


def quadrant_offsets(values: Array, known: Array) -> Array:
    """Return rough offsets of the four quadrants, if they meet in steps as amplifiers' do."""
    offsets, jumps, significant = np.zeros(values.shape), [], 0
    if min(values.shape) < _MIN_SEAM_BLOCKS:
        return offsets
    marked = np.where(known, values, np.nan)
    for grid in (marked, marked.T):
        middle, slopes = len(grid) // 2, np.diff(grid, axis=0)
        bends = slopes[1:-1] - (slopes[:-2] + slopes[2:]) / 2
        error = robust.inlier_spread(bends[~np.isnan(bends)])
        for half in np.split(bends[middle - 2], 2):
            half = half[~np.isnan(half)]
            jump = robust.median(half)
            # An object's edge seldom runs along all of a half seam.
            along_all = len(half) and np.mean(half * np.sign(jump) > abs(jump) / 4) > 0.8
            significant += bool(along_all and abs(jump) * len(half) ** 0.5 > _SEAM_ERRORS * error)
            jumps.append(jump)
    if significant >= 2:
        down_left, down_right, across_top, across_bottom = jumps
        misclosure = (down_left + across_bottom - across_top - down_right) / 4
        rows, columns = (side // 2 for side in values.shape)
        offsets[:rows, columns:] = across_top + misclosure
        offsets[rows:, :columns] = down_left - misclosure
        offsets[rows:, columns:] = down_left + across_bottom - 2 * misclosure
    return offsets


@functools.lru_cache(maxsize=16)
def _slope_windows(shape: tuple[int, int]) -> Array:
    """Return the flat indices of the 7×3 places around each place, mirrored at the edges."""
    indices = np.pad(np.arange(shape[0] * shape[1]).reshape(shape), ((3, 3), (1, 1)), "reflect")
    return np.lib.stride_tricks.sliding_window_view(indices, (7, 3)).reshape(*shape, -1)


def sharp_rims(values: Array, known: Array) -> Array:
    """Return the blocks in which the slope is far from that of the blocks before and after."""
    rims = np.zeros(known.shape, bool)
    if min(known.shape) < _MIN_SEAM_BLOCKS:
        return rims
    for grid, usable, rim in ((values, known, rims), (values.T, known.T, rims.T)):
        # An edge within a block is split between two steps, so steps span two blocks.
        both, slopes = usable[2:] & usable[:-2], grid[2:] - grid[:-2]
        slopes = np.where(both, slopes, robust.median(slopes[both]))
        slopes -= robust.medians(slopes.take(_slope_windows(slopes.shape)))
        jumps = both & (np.abs(slopes) > _RIM_ERRORS * robust.inlier_spread(slopes[both]))
        rim[1:-1] |= jumps
        rim[[0, -1]] |= jumps[[0, -1]]
    return rims


def edge_blocks(known: Array) -> Array:
    """Return the outermost of the known blocks."""
    from scipy import ndimage

    return known & ~ndimage.binary_erosion(ndimage.binary_fill_holes(known))


def margin_round_an_object(values: Array, errors: Array, known: Array, rims: Array) -> Array | None:
    """Return the blocks on the plane of the image's edge, if a sharp object fills much of the rest.

    `errors` are from that plane. Such an object may be larger than its background.
    """
    steps = np.diff(values, axis=1)[known[:, 1:] & known[:, :-1]]
    noise = robust.inlier_spread(steps - robust.median(steps)) / 2**0.5
    margin = known & (np.abs(errors) <= _SEAM_ERRORS * noise)
    share, to_device_of = margin.sum() / known.sum(), widened(margin, 1) & known & ~margin
    if not _MARGIN_SHARES[0] < share < _MARGIN_SHARES[1] or not to_device_of.any():
        return None
    surrounds = margin[edge_blocks(known)].mean() > _MAX_OF_EDGE
    return margin if surrounds and widened(rims, 1)[to_device_of].mean() > _MOSTLY_SHARP else None


def outside_sharp_rims(rims: Array, known: Array) -> Array:
    """Return the largest area of blocks that no rim divides, if rims enclose another.

    This finds a wide object on a background that is too curved for a stiff first fit.
    """
    from scipy import ndimage

    areas = ndimage.label(~rims)[0]
    sizes = np.bincount(areas[known], minlength=2)[1:]
    if sizes.sum() - sizes.max() < _MIN_ENCLOSED * known.sum() or sizes.max() < known.sum() / 4:
        return np.ones(known.shape, bool)
    return areas == 1 + sizes.argmax()
