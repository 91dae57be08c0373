"""Sharp jumps in a grid of block values: the seams of amplifiers, and the rims of wide objects."""

import numpy as np

from .._noise import robust
from .._support.arrays import Array

_SEAM_ERRORS, _RIM_ERRORS = 4.0, 3.5
_LEAST_ENCLOSED = 0.02  # of the blocks. A smaller object hardly bends a surface.
_LEAST_SEAM_BLOCKS = 6


def quadrant_offsets(values: Array, known: Array) -> Array:
    """Return rough offsets of the four quadrants, if they meet in steps as amplifiers' do."""
    offsets, jumps, significant = np.zeros(values.shape), [], 0
    if min(values.shape) < _LEAST_SEAM_BLOCKS:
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


def outside_sharp_rims(values: Array, known: Array) -> Array:
    """Return the largest area of blocks that no jump divides, if jumps enclose another.

    This finds a wide object on a background that is too curved for a stiff first fit.
    """
    from scipy import ndimage

    rims = np.zeros(known.shape, bool)
    if min(known.shape) < _LEAST_SEAM_BLOCKS:
        return ~rims
    for grid, usable, rim in ((values, known, rims), (values.T, known.T, rims.T)):
        # An edge within a block is split between two steps, so steps span two blocks.
        both, slopes = usable[2:] & usable[:-2], grid[2:] - grid[:-2]
        slopes = np.where(both, slopes, robust.median(slopes[both]))
        slopes -= ndimage.median_filter(slopes, (7, 3), mode="mirror")
        jumps = both & (np.abs(slopes) > _RIM_ERRORS * robust.inlier_spread(slopes[both]))
        rim[1:-1] |= jumps
        rim[[0, -1]] |= jumps[[0, -1]]
    areas = ndimage.label(~rims)[0]
    sizes = np.bincount(areas[known], minlength=2)[1:]
    if sizes.sum() - sizes.max() < _LEAST_ENCLOSED * known.sum() or sizes.max() < known.sum() / 4:
        return np.ones(known.shape, bool)
    return areas == 1 + sizes.argmax()
