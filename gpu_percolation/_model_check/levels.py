"""Is the background one level, but for objects? Strengths are as in `dependence`."""

import functools
from typing import NamedTuple

import numpy as np

from .._numerics import robust
from .._support.arrays import Array, Floats, Mask
from .dependence import tile_steps
from .tiles import Tiles

APART = 3.0  # standard errors, by which a tile and its neighbours are no longer background
PLAIN = 4.8  # standard errors that no patch of an empty image reaches
ROUNDS = 3
CURVED_CHI_SQUARE = 30.0  # for the five terms of a quadratic
NEARLY_ALL = 0.85  # of the tiles lie on a gradient's surface,
CLEARLY_MORE = 0.15  # and this share more than lie on one level.
MAX_OBJECT, MAX_WITH_RIM = 0.55, 0.65  # shares of the tiles
MIN_SHIFT = 0.012  # in σ. Less hardly raises the false-alarm rate.
OBJECTS_MAKE_UP = 0.5  # for this share of their own shift, against a region of the other polarity
RIDGE = 1e-3  # keeps a fit to few tiles determined
STEP_Z_LIMIT = 3.5  # standard errors, which each part of a straight step must reach
MIN_HALF = 4  # tiles in half a side. A shorter step cannot be told from an object's edge.


def _total(values: Floats) -> Array:
    return values.sum(axis=(1, 2), keepdims=True)


def _around(values: Floats) -> Floats:
    """Sum each tile with its eight neighbours."""
    rows = values.copy()
    rows[:, 1:] += values[:, :-1]
    rows[:, :-1] += values[:, 1:]
    sums = rows.copy()
    sums[:, :, 1:] += rows[:, :, :-1]
    sums[:, :, :-1] += rows[:, :, 1:]
    return sums


@functools.lru_cache(maxsize=16)
def _quadratic_terms(down: int, across: int) -> Floats:
    y, x = np.meshgrid(np.linspace(-1, 1, down), np.linspace(-1, 1, across), indexing="ij")
    return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y]).reshape(6, -1)


def _coefficients(values: Floats, weights: Floats, terms: Floats) -> Floats:
    """Fit each image's tiles by weighted least squares."""
    weights, values = (one.reshape(len(one), -1) for one in (weights, values))
    products = (terms[:, None] * terms).reshape(-1, terms.shape[1])
    normal = (weights @ products.T).reshape(-1, len(terms), len(terms)) + RIDGE * np.eye(len(terms))
    return np.linalg.solve(normal, ((weights * values) @ terms.T)[..., None])[..., 0]


class Level(NamedTuple):
    """Each image's commonest level, and how its tiles stand to it."""

    offsets: Floats  # of each tile's mean from the level, in σ of one pixel
    weights: Floats  # the inverse of each offset's variance
    background: Mask  # the tiles that are at the level

    @classmethod
    def of(cls, tiles: Tiles, noisier: Array | float = 1.0) -> "Level":
        """`noisier` is the variance of a tile's mean over what independent pixels would give."""
        means = tiles.mean / np.sqrt(tiles.typical_variance)
        weights = tiles.count / np.float32(noisier)
        nearby_weights = np.maximum(_around(weights), 1e-6)
        nearby = _around(means * weights) / nearby_weights
        marked = np.where(weights > 0, nearby, np.nan).reshape(len(means), -1)
        level = np.nan_to_num(robust.medians(marked))[:, None, None]
        reach = APART / np.sqrt(nearby_weights)
        for _ in range(ROUNDS):
            kept = weights * (np.abs(nearby - level) <= reach)
            level = level + _total(kept * (means - level)) / np.maximum(_total(kept), 1e-6)
        return cls(means - level, weights, kept > 0)

    def significance(self, offsets: Floats) -> Floats:
        """Return how far each tile and its neighbours stand from 0, in standard errors."""
        return _around(offsets * self.weights) / np.sqrt(np.maximum(_around(self.weights), 1e-6))

    def share(self, marked: Mask | Floats) -> Array:
        return (_total(self.weights * marked) / np.maximum(_total(self.weights), 1e-6)).ravel()

    def fitted(self, terms: Floats, among: Array | bool) -> Floats:
        surface = _coefficients(self.offsets, self.weights * among, terms) @ terms
        return surface.reshape(self.offsets.shape)


def unevenness(level: Level) -> Array:
    """Tell whether the background slopes or curves."""
    terms = _quadratic_terms(*level.offsets.shape[1:])
    gentle = _total(level.weights * level.background * level.fitted(terms, level.background) ** 2)
    # A steep background leaves few tiles at one level, but a surface through all takes them in.
    on_surface = level.share(
        np.abs(level.significance(level.offsets - level.fitted(terms, True))) <= APART
    )
    steep = (on_surface > NEARLY_ALL) * (on_surface - level.share(level.background))
    apart = level.share(level.offsets**2 * level.weights > APART**2)
    patch = 9 / level.offsets[0].size  # Chance can set one tile and its neighbours apart.
    strengths = [
        gentle.ravel() / CURVED_CHI_SQUARE,
        steep / (CLEARLY_MORE + patch),
        apart / MAX_OBJECT,
        level.share(~level.background) / (MAX_WITH_RIM + patch),
    ]
    return np.max(strengths, axis=0)


def opposite_region(level: Level, dark: bool) -> Array:
    """Tell whether a region of the other polarity takes so many ranks that the rest stands out."""
    offsets = -level.offsets if dark else level.offsets
    significance = level.significance(offsets)
    against = -level.share(offsets * (significance < -APART))
    objects = level.share(offsets * (significance > APART))
    plain = -significance.min(axis=(1, 2)) / PLAIN
    return np.minimum(plain, (against - objects * OBJECTS_MAKE_UP) / MIN_SHIFT)


def straight_step(tiles: Tiles) -> Floats:
    """Tell whether a step runs from an edge at least to the middle, as between amplifiers."""
    strength = np.zeros(len(tiles.count))
    for axis in (1, 2):
        steps = tile_steps(tiles, axis, lag=2)[0]  # An edge within a tile is split in two steps.
        half = steps.shape[2] // 2
        if half < MIN_HALF or not steps.size:
            continue
        starts = np.arange(3) * half // 3
        lengths = np.diff(starts, append=half)
        for inwards in (steps[..., :half], steps[..., : -half - 1 : -1]):
            thirds = np.add.reduceat(inwards, starts, axis=2) / lengths
            sign = np.sign(thirds.sum(axis=2, keepdims=True))
            thirds, outermost = thirds * sign, inwards[..., :2].mean(axis=2) * sign[..., 0]
            # An object's side makes a step too, but not all the way from the edge.
            even = np.minimum(thirds.min(axis=2), outermost) > thirds.max(axis=2) / 2
            weakest = (thirds * np.sqrt(lengths)).min(axis=2) * even
            strength = np.maximum(strength, weakest.max(axis=1) / STEP_Z_LIMIT)
    return strength


def share_of_pattern(level: Level, pattern: Floats) -> Array:
    """Return how much of a pattern, given for each tile, is in the images, in standard errors."""
    terms = np.stack([np.ones(pattern.size), pattern.ravel()])
    reach = APART / np.sqrt(np.maximum(level.weights, 1e-6))
    fit = level._replace(offsets=level.offsets.clip(-reach, reach)).fitted(terms, True)
    for _ in range(ROUNDS):  # An object lies on only a part of the pattern, and is left out.
        kept = np.abs(level.significance(level.offsets - fit)) <= APART
        fit = level.fitted(terms, kept)
    weights = level.weights * kept
    centred = pattern - _total(weights * pattern) / np.maximum(_total(weights), 1e-6)
    error = np.sqrt(np.maximum(_total(weights * centred**2), 1e-6))
    return (_total(weights * centred * level.offsets) / error).ravel()
