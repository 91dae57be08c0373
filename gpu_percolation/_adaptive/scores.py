"""The first pass: fit the background and the noise to a survey, and give each pixel a score.

A *score* is near a standard Gaussian in the background, whatever the noise's own distribution.
"""

import math
from typing import NamedTuple

import numpy as np

from .._runtime.forms import forms
from .._support.arrays import Array, Floats, Mask
from .grid import (
    NEAR,
    OCTIC,
    OWN,
    QUARTIC,
    SURVEYED,
    Grid,
    surface_at,
    surface_image,
    surveyed,
)
from .robust import fit_surface, quantile, summaries

MIN_SIGMA = 0.2  # of the typical block's σ, wherever a fitted one falls lower
MIN_TYPICAL = 1e-6  # in the values' unit, for an image that is constant
SAMPLES = 8192  # at most, for the noise's distribution
IN_OBJECT = 8.0  # in σ. A sample whose two neighbours are both so far out is no noise.
KNOT_SHARES = (0.0228, 0.1587, 0.5, 0.8413, 0.9772)  # of a Gaussian, below -2, -1, 0, 1 and 2
MIN_TAIL = 1.0  # A tail's length from 1 to 2 is kept within these multiples of that from 0 to 1,
MAX_TAIL = 1.7  # so that objects cannot flatten their own scores.
MIN_PIECE = 1e-3  # in σ, so that a slope is finite
MAX_SCORE = 1e5
CLIP = 2.5  # the score of a lone pixel, at most
TEXTURE_CLIP = 3.0  # The same, where the user's empty images show how often that is reached.
SUPPORT = 2.0  # A neighbour supports a pixel by as much as its own score passes this.
OUTLIER = 4.0  # the score of a lone pixel that counts as hot
CHANCE = 0.01  # that hot pixels make a group with support enough, anywhere in an image
GROUPS = 4.5  # Each further pixel multiplies the number of shapes of a group by about this.
WHITENED_DISCOUNT = 4.0  # Whitening turns a blurred outlier into a small group, not a lone pixel.
HEAVY_SCORE = 3.0  # A Gaussian has 0.00135 of its values beyond this on each side,
HEAVY_SHARE = 0.005  # and noise with heavy tails has more than this.
BLURRED = 0.3  # the correlation of neighbours, above which outliers are no longer lone
MAX_HOLES = 0.15  # of the pixels beside usable ones may be missing, for whitening to work


class Curve(NamedTuple):
    """Maps standardised values to scores, by four straight pieces."""

    knots: tuple[np.float32, ...]  # the values whose scores are -1, 0 and 1
    slopes: tuple[np.float32, ...]
    clip: float  # of a lone pixel's score
    # How many of a pixel's strongest neighbours give it no support: above 0, and below.
    discounts: tuple[float, ...]


class Noise(NamedTuple):
    level: Floats  # a surface
    sigma: Floats  # a surface
    typical_sigma: float
    curve: Curve
    skew: float  # from -1 to 1
    correlation: float  # of neighbours
    holes: float  # the share of missing pixels among the neighbours of usable ones
    whitens: bool  # If so the curve is straight, and the scores are only a step on the way.
    is_texture: bool

    def level_in_scores(self) -> Floats:
        """Return the level's shape as it would be in scores, were σ the same everywhere."""
        slopes, level = self.curve.slopes, self.level.astype(np.float64)
        level[0, 0] = 0  # A fit needs no constant, and a huge one would cost it its precision.
        return level * (float(slopes[1] + slopes[2]) / 2 / self.typical_sigma)


def _bent(standardised: Floats, knots: Array, slopes: Array) -> Array:
    low, middle, high = knots
    scores = slopes[0] * (np.minimum(standardised, low) - low)
    scores += slopes[1] * (standardised.clip(low, middle) - middle)
    scores += slopes[2] * (standardised.clip(middle, high) - middle)
    scores += slopes[3] * (np.maximum(standardised, high) - high)
    return scores.clip(-MAX_SCORE, MAX_SCORE)


def _surfaces(values: Floats, grid: Grid, is_shaded: bool) -> tuple[Floats, Floats, float, Mask]:
    """Return the level, the σ and its typical value, and the blocks that hold no large object."""
    places = grid.places[OWN]
    samples = surveyed(values, places)
    middles, _, counts = summaries(samples)
    shares = counts / SURVEYED
    level, quiet = fit_surface(grid.terms, middles, shares, OCTIC, is_shaded)
    level = level.astype(np.float32)
    _, sigmas, _ = summaries(samples - surface_at(level, grid, *places.transpose(2, 0, 1)))
    weights = shares * (2 * shares >= shares.max())
    sigma, _ = fit_surface(grid.terms, sigmas, weights, QUARTIC, is_shaded)
    return level, sigma.astype(np.float32), quantile(sigmas, 0.5, weights > 0) + MIN_TYPICAL, quiet


def discount(lone: int, samples: int, pixels: int) -> float:
    """The more hot pixels there are, the larger a group of them must be to count as an object."""
    group = math.log(CHANCE / pixels) / math.log(min(GROUPS * (lone + 0.5) / (samples + 1), 0.5))
    return max(group - 2, 1)


@forms(cpu=".cpu", cuda=None)
def fit_noise(values: Floats, grid: Grid, is_texture: bool, is_whitened: bool) -> Noise:
    """A texture is always whitened. `is_whitened` says that these values come from that."""
    is_shaded = is_texture and not is_whitened
    level, sigma, typical, quiet = _surfaces(values, grid, is_shaded)
    places = grid.places[:NEAR, : SAMPLES // len(quiet)][:, :, quiet].reshape(NEAR, -1, 2)
    y, x = places[OWN].T
    spread = np.maximum(surface_at(sigma, grid, y, x), np.float32(MIN_SIGMA * typical))
    levels = surface_at(level, grid, places[..., 0], places[..., 1])
    own, right, below = samples = (surveyed(values, places) - levels) / spread
    # Only the neighbours decide this, so that it leaves independent noise as it is.
    own[(np.minimum(right, below) > IN_OBJECT) | (np.maximum(right, below) < -IN_OBJECT)] = np.nan
    count = int(np.count_nonzero(own == own))

    knots = np.array([quantile(own, share) for share in KNOT_SHARES], np.float32)
    lengths = np.maximum(np.diff(knots), np.float32(MIN_PIECE))
    skew = float((lengths[2:].sum() - lengths[:2].sum()) / lengths.sum())
    lengths[::3] = lengths[::3].clip(MIN_TAIL * lengths[1:3], MAX_TAIL * lengths[1:3])
    width = (lengths[1] + lengths[2]) / 2
    sides = np.sign(samples - knots[2])
    alike = sides[1:] * sides[0]
    known = np.count_nonzero(alike == alike)
    correlation = math.sin(math.pi / 2 * np.nansum(alike) / max(known, 1))  # for a Gaussian
    pairs = np.count_nonzero((own == own) & (places[1:, :, 0] >= 0))
    holes = 1 - known / pairs if pairs else 0.0

    # Objects lengthen one tail. If both are long, that is the noise.
    tail = min(np.count_nonzero(side * (own - knots[2]) > HEAVY_SCORE * width) for side in (1, -1))
    needed = tail > HEAVY_SHARE * count and correlation > BLURRED
    whitens = bool((needed or is_texture) and not is_whitened and holes <= MAX_HOLES)
    outliers = np.abs(_bent(own, knots[1:4], 1 / lengths)) > OUTLIER
    padded, (y, x) = np.pad(values, 1, constant_values=np.nan), places[OWN, outliers].T
    windows = np.array([padded[y + down, x + across] for down, across in np.ndindex(3, 3)])
    scores = _bent((windows - levels[OWN, outliers]) / spread[outliers], knots[1:4], 1 / lengths)
    lone = [(one[4] > 0) & ((one > CLIP).sum(axis=0) <= 2) for one in (scores, -scores)]
    discounts = [discount(int(one.sum()), count, values.size) for one in lone]
    clip, slopes = TEXTURE_CLIP if is_texture else CLIP, 1 / lengths
    if whitens:
        clip, slopes = MAX_SCORE, np.full(4, 1 / width)
    elif is_whitened:
        discounts = [max(one, WHITENED_DISCOUNT) for one in discounts]
    curve = Curve(tuple(knots[1:4]), tuple(slopes), clip, tuple(discounts))
    return Noise(level, sigma, typical, curve, skew, correlation, holes, whitens, is_texture)


def tamed(scores: Floats, clip: float, discounts: tuple[float, ...]) -> Array:
    """Let a score pass the clip only as far as its neighbours support it.

    So hot pixels and the tails of independent noise are clipped, and lines and sharp stars are not.
    """
    height, width = scores.shape
    excess = np.pad(np.nan_to_num(scores - scores.clip(-SUPPORT, SUPPORT)), 1)
    around = [excess[y : y + height, x : x + width] for y, x in np.ndindex(3, 3) if not y == x == 1]
    total = np.sum(around, axis=0)
    above = total - discounts[0] * np.max(around, axis=0, initial=0)
    below = total - discounts[1] * np.min(around, axis=0, initial=0)
    return scores.clip(np.minimum(below, 0) - clip, np.maximum(above, 0) + clip)


def score(values: Floats, grid: Grid, noise: Noise) -> Array:
    sigma = np.maximum(
        surface_image(noise.sigma, grid), np.float32(MIN_SIGMA * noise.typical_sigma)
    )
    knots, slopes, clip, discounts = noise.curve
    with np.errstate(over="ignore"):
        scores = _bent((values - surface_image(noise.level, grid)) / sigma, knots, slopes)
    return tamed(scores, clip, discounts)
