"""Undo the correlation of a texture, or of blurred outliers, which are then lone pixels again.

Ordinary correlated noise needs none of this: a field's roughness allows for it.
"""

import numpy as np

from .._runtime.forms import forms
from .._support.arrays import Array, Floats, Integers
from .grid import OWN, Grid

RADIUS = 3  # pixels
# The pixels within the radius that come before one in raster order: rows down, and columns across.
EARLIER = (np.indices((2 * RADIUS + 1,) * 2).reshape(2, -1) - RADIUS)[
    :, : 2 * RADIUS * (RADIUS + 1)
]
TERMS = EARLIER.shape[1]
PATCHES = 4096  # at most
MIN_PATCHES = 8 * TERMS
OUTLIER = 4.0  # in σ. A patch with such a pixel steers nothing.
FLOOR = 0.01  # White noise of this variance is assumed, so no frequency is raised without end.
MIN_EXPLAINED = 2.0  # times what chance explains, for the noise to count as correlated
FREQUENCIES = 16  # along each axis
SOLID_SIDE = 4  # pixels. A square of outliers of this side is an object, and is left as it is.

_ANGLES = EARLIER.T @ np.indices((FREQUENCIES,) * 2).reshape(2, -1) * (2 * np.pi / FREQUENCIES)
_COSINES, _SINES = np.cos(_ANGLES), np.sin(_ANGLES)
_WINDOW = np.prod(np.cos(EARLIER * (np.pi / (2 * RADIUS + 2))) ** 2, axis=0)


def _patch_products(scores: Floats, places: Integers) -> tuple[Floats, int]:
    """Return the sums of products of a patch's pixels, its own last, and the number of patches."""
    y, x = places.T + RADIUS
    padded = np.pad(scores, RADIUS, constant_values=np.nan).astype(np.float64)
    patches = np.vstack([padded[y + EARLIER[0, :, None], x + EARLIER[1, :, None]], padded[y, x]])
    patches = patches[:, (np.abs(patches) < OUTLIER).all(axis=0)]
    return patches @ patches.T, patches.shape[1]


def fit_filter(products: Floats, count: int) -> tuple[Floats, float]:
    """Return the earlier taps and the sum of a symmetric filter that whitens such patches.

    It has the gains of the regression of a pixel on the earlier ones, whose own filter would shift
    and smear an outlier.
    """
    covariance = products / max(count, 1) + FLOOR * np.eye(TERMS + 1)
    weights = np.linalg.solve(covariance[:TERMS, :TERMS], covariance[TERMS, :TERMS])
    explained, variance = weights @ covariance[TERMS, :TERMS], covariance[TERMS, TERMS]
    if count < MIN_PATCHES or explained * count < MIN_EXPLAINED * TERMS * variance:
        return np.zeros(TERMS, np.float32), 1.0
    gains = np.hypot(1 - weights @ _COSINES, weights @ _SINES) / np.sqrt(variance - explained)
    taps = _COSINES @ gains / gains.size
    # The taps beyond the radius matter most to wide objects, so their sum is shared out.
    lost = gains[0] - gains.mean() - 2 * taps.sum()
    return (taps + lost * _WINDOW / (1 + 2 * _WINDOW.sum())).astype(np.float32), float(gains[0])


def patch_places(grid: Grid) -> Array:
    return grid.places[OWN].reshape(-1, 2)[:PATCHES]


def _near_solid(scores: Floats) -> Array:
    """The filter would hollow out a solid object, and ring round it."""
    (height, width), side = scores.shape, SOLID_SIDE
    padded = np.pad(scores, [(side, side + -length % side) for length in scores.shape])
    squares = padded.reshape(len(padded) // side, side, -1, side)
    solid: Array = (squares > OUTLIER).all(axis=(1, 3)) | (squares < -OUTLIER).all(axis=(1, 3))
    rim = np.pad(solid, 1)
    near = np.any([rim[y:, x:][: len(solid), : solid.shape[1]] for y, x in np.ndindex(3, 3)], 0)
    return near[1:, 1:].repeat(side, axis=0).repeat(side, axis=1)[:height, :width]


@forms(cpu=".cpu", cuda=None)
def whiten(scores: Floats, grid: Grid) -> Floats:
    """Take scores with a σ of about 1, and return them nearly uncorrelated."""
    (height, width), padded = scores.shape, np.pad(scores, RADIUS, constant_values=np.nan)
    taps, total = fit_filter(*_patch_products(scores, patch_places(grid)))
    white = scores * np.float32(total)
    for tap, (y, x) in zip(taps, EARLIER.T + RADIUS, strict=True):
        pair = padded[y:, x:][:height, :width]
        pair = pair + padded[2 * RADIUS - y :, 2 * RADIUS - x :][:height, :width]
        white += tap * np.nan_to_num(pair - 2 * scores)  # A pair with a missing pixel adds nothing.
    return np.where(_near_solid(scores), scores, white)
