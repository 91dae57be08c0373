"""Find the objects that need no statistics, so that they steer no fit and no filter cancels them.

Images here are residuals, in units of the noise's σ unless stated, and 0 where they are not usable.
"""

from typing import NamedTuple

import numpy as np

from .._numerics import robust
from .._runtime.forms import has_cpu_form
from .._support.arrays import Array
from .noise.windows import despeckled, opened, padded, smoothed, widened

_MAX_PULL = 10.0  # what one pixel may add to the evidence of an object
SUSPECT_WIDTH, _ERRORS = 1.5, 5.5
_WIDE_SIDE, _WIDE_SIGMAS = 4, 4.0
SOFT_EDGE = 8  # pixels round a blatant patch in which the rest of its object is blatant too,
_FLANK = 2.0  # where it is so many σ high
_SMALL_SIDE, _SMALL_SIGMAS = 2, 7.0
_HAIR_LENGTH, _HAIR_TURNS = 7, 3  # pixels, and the ways in which a line can go on from each
_CHANCE = 2e-3  # that lone outliers fill a small square anywhere in an image
_OUTLIER_SIGMAS, _MANY_OUTLIERS, _OUTLIER_MARGIN = 5.0, 8, 4.0
SKEW_SCORE, _SKEW_SHARES = 1.5, (0.0668, 0.5, 0.9332)
_MIN_BEND, _MAX_BEND = 0.1, 0.4  # An exponential distribution has 0.35, and a Gaussian 0.


class Skew(NamedTuple):
    """Noise whose long tail is taken to be z + bend × z², for Gaussian z."""

    middle: float
    span: float  # from z = -1.5 to z = 1.5
    bend: float

    @classmethod
    def of(cls, values: Array) -> "Skew":
        if not len(values):
            return cls(middle=0, span=0, bend=0)
        low, middle, high = (robust.nth(values, int(share * len(values))) for share in _SKEW_SHARES)
        bend = (high + low - 2 * middle) / (SKEW_SCORE * (high - low)) if high > low else 0
        return cls(middle, high - low, min(max(bend, -_MAX_BEND), _MAX_BEND))

    @property
    def matters(self) -> bool:
        return abs(self.bend) >= _MIN_BEND


@has_cpu_form(".plain_objects_cpu")
def unskewed(image: Array, usable: Array, skew: Skew) -> Array:
    """Draw in the long tail of skewed noise, such as speckle, whose peaks look like objects.

    The image may have any unit, and the result is in σ.
    """
    sign, bend = (1 if skew.bend > 0 else -1), abs(skew.bend)
    scaled = (image - skew.middle) * (sign * 2 * SKEW_SCORE / skew.span)
    tail = (np.sqrt(1 + 4 * bend * np.maximum(scaled, 0)) - 1) / (2 * bend)
    return sign * (np.minimum(scaled, 0) + tail) * usable


@has_cpu_form(".plain_objects_cpu")
def beyond(image: Array, limit: float) -> Array:
    """Return 1 above the limit, -1 below its negative, and 0 elsewhere."""
    return (image > limit).astype(np.int8) - (image < -limit)


def suspects(image: Array, sigma: float, mostly_noise: Array) -> Array:
    """Return 1 or -1 where an image whose noise has this σ is too strong for it, or else 0."""
    field = smoothed(despeckled(image, _MAX_PULL * sigma), SUSPECT_WIDTH)
    return beyond(field, _ERRORS * robust.inlier_spread(robust.sample(field, mostly_noise)))


def _hairs(high: Array) -> Array:
    """Return the lines among the marked pixels, even those that are joined only at corners."""
    inner, trimmings = high, _HAIR_LENGTH // 2
    for _ in range(trimmings):  # Each round takes a pixel from both ends of a line.
        rim = padded(inner, 1)
        rows, columns = rim[:-2] | rim[1:-1] | rim[2:], rim[:, :-2] | rim[:, 1:-1] | rim[:, 2:]
        inner = inner & ((rows[:, :-2] & rows[:, 2:]) | (columns[:-2] & columns[2:]))
        if not inner.any():
            return inner
    return high & widened(inner, trimmings)


def _small_objects(image: Array, sign: int, outliers: Array, background: Array) -> Array:
    """Return the patches and lines that are too large for hot pixels, and too high for noise."""
    limit, deep = _SMALL_SIGMAS, sign * image[outliers == -sign]
    if len(deep) >= _MANY_OUTLIERS:  # The noise has heavy tails, as its other side shows.
        limit = -_OUTLIER_MARGIN * robust.median(deep)
    high = _past(image, sign, limit)
    share = np.count_nonzero(high & background) / max(1, int(np.count_nonzero(background)))
    found = np.zeros(image.shape, bool)
    if not high.any() or min(image.shape) < _SMALL_SIDE:
        return found
    if image.size * share ** (_SMALL_SIDE**2) <= _CHANCE:
        found |= opened(high, _SMALL_SIDE)
    if image.size * (_HAIR_TURNS * share) ** _HAIR_LENGTH <= _CHANCE:
        found |= _hairs(high)
    return found


def _past(image: Array, sign: int, limit: float) -> Array:
    return image > limit if sign > 0 else image < -limit


def blatant_objects(image: Array, suspected: Array, background: Array) -> Array:
    """Return the solid patches, bright or dark, that no noise would make."""
    blatant = np.zeros(image.shape, bool)
    outliers = beyond(image, _OUTLIER_SIGMAS)
    has_small = np.count_nonzero(outliers) >= _SMALL_SIDE**2
    for sign in (1, -1) if has_small or np.count_nonzero(suspected) else ():
        cores = _small_objects(image, sign, outliers, background)
        zone = suspected == sign
        if zone.any():
            cores |= opened(_past(image, sign, _WIDE_SIGMAS) & zone, _WIDE_SIDE)
            cores |= widened(cores, SOFT_EDGE) & zone & _past(image, sign, _FLANK)
        blatant |= cores
    return blatant
