"""Find the objects that need no statistics, so that they steer no fit and no filter cancels them.

All images here are residuals in units of the noise's σ, and 0 where they are not usable.
"""

from typing import NamedTuple

import numpy as np

from .._noise import robust
from .._noise.windows import despeckled, opened, padded, smoothed, widened
from .._support.arrays import Array

_MOST_PULL = 10.0  # what one pixel may add to the evidence of an object
_WIDTH, _ERRORS = 1.5, 5.5
_WIDE_SIDE, _WIDE_SIGMAS = 4, 4.0
SOFT_EDGE = 8  # pixels round a blatant patch in which the rest of its object is blatant too,
_FLANK = 2.0  # where it is so many σ high
_SMALL_SIDE, _SMALL_SIGMAS = 2, 7.0
_HAIR_LENGTH, _HAIR_TURNS = 7, 3  # pixels, and the ways in which a line can go on from each
_CHANCE = 2e-3  # that lone outliers fill a small square anywhere in an image
_OUTLIER_SIGMAS, _MANY_OUTLIERS, _OUTLIER_MARGIN = 5.0, 8, 4.0
_SKEW_SCORE, _SKEW_SHARES = 1.5, (0.0668, 0.5, 0.9332)
_LEAST_BEND, _MOST_BEND = 0.1, 0.4  # An exponential distribution has 0.35, and a Gaussian 0.


class Skew(NamedTuple):
    """Noise whose long tail is taken to be z + bend × z², for Gaussian z."""

    middle: float
    span: float  # from z = -1.5 to z = 1.5
    bend: float


def skew_of(image: Array, background: Array) -> Skew:
    values = np.sort(robust.sample(image, background))
    if not len(values):
        return Skew(middle=0, span=0, bend=0)
    low, middle, high = values[(np.array(_SKEW_SHARES) * len(values)).astype(int)].tolist()
    bend = (high + low - 2 * middle) / (_SKEW_SCORE * (high - low)) if high > low else 0
    return Skew(middle, high - low, bend)


def unskewed(image: Array, background: Array) -> Array:
    """Draw in the long tail of skewed noise, such as speckle, whose peaks look like objects."""
    middle, span, bend = skew_of(image, background)
    if abs(bend) < _LEAST_BEND:
        return image
    sign, bend = (1 if bend > 0 else -1), min(abs(bend), _MOST_BEND)
    scaled = (image - middle) * (sign * 2 * _SKEW_SCORE / span)
    tail = (np.sqrt(1 + 4 * bend * np.maximum(scaled, 0)) - 1) / (2 * bend)
    return sign * (np.minimum(scaled, 0) + tail)


def suspects(image: Array, mostly_noise: Array) -> Array:
    """Return 1 or -1 where the image is too strong for noise, and 0 elsewhere."""
    field = smoothed(despeckled(image.clip(-_MOST_PULL, _MOST_PULL)), _WIDTH)
    limit = _ERRORS * robust.inlier_spread(robust.sample(field, mostly_noise))
    return (field > limit).astype(np.int8) - (field < -limit)


def _hairs(high: Array) -> Array:
    """Return the lines among the marked pixels, even those that are joined only at corners."""
    inner, trimmings = high, _HAIR_LENGTH // 2
    for _ in range(trimmings):  # Each round takes a pixel from both ends of a line.
        rim = padded(inner, 1)
        rows, columns = rim[:-2] | rim[1:-1] | rim[2:], rim[:, :-2] | rim[:, 1:-1] | rim[:, 2:]
        inner = inner & ((rows[:, :-2] & rows[:, 2:]) | (columns[:-2] & columns[2:]))
    return high & widened(inner, trimmings)


def _small_objects(image: Array, background: Array) -> Array:
    """Return the patches and lines that are too large for hot pixels, and too high for noise."""
    limit, deep = _SMALL_SIGMAS, image[image < -_OUTLIER_SIGMAS]
    if len(deep) >= _MANY_OUTLIERS:  # The noise has heavy tails, as its dark side shows.
        limit = -_OUTLIER_MARGIN * robust.median(deep)
    high = image > limit
    share = np.count_nonzero(high & background) / max(1, int(np.count_nonzero(background)))
    found = np.zeros(image.shape, bool)
    if not high.any() or min(image.shape) < _SMALL_SIDE:
        return found
    if image.size * share ** (_SMALL_SIDE**2) <= _CHANCE:
        found |= opened(high, _SMALL_SIDE)
    if image.size * (_HAIR_TURNS * share) ** _HAIR_LENGTH <= _CHANCE:
        found |= _hairs(high)
    return found


def blatant_objects(image: Array, suspected: Array, background: Array) -> Array:
    """Return 1 or -1 in solid patches that no noise would make, and 0 elsewhere."""
    blatant = np.zeros(image.shape, np.int8)
    for sign in (1, -1):
        signed = sign * image
        blatant[_small_objects(signed, background)] = sign
        if suspected.any():
            blatant[opened((signed > _WIDE_SIGMAS) & (suspected == sign), _WIDE_SIDE)] = sign
            if (cores := blatant == sign).any():
                blatant[widened(cores, SOFT_EDGE) & (suspected == sign) & (signed > _FLANK)] = sign
    return blatant
