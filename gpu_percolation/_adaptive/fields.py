"""Smooth the adaptive test's normal scores into fields whose noise has a σ of 1."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._inference.step import Prepared, each_image
from .._labelling.engine import Engine
from .._numerics import robust
from .._runtime.forms import has_cpu_form
from .._support.arrays import Array
from .noise.sums import row_counts
from .noise.windows import gaussian_taps, smoothed

MAX_SCALES, MAX_WIDTH = 3, 4  # that fields.cu can take
MIN_SUPPORT = 0.25  # of the typical share of usable pixels nearby, for a pixel to be judged
MIN_WIDTHS = 8  # Along a shorter side, a field's roughness cannot be measured.
_TAIL_SHARE, _TAIL_REACH = 0.005, 2.65  # A Gaussian has 2.58, and this allows for sampling error.
_SUPPORT_SAMPLES = 2048
_MIN_SIGMA = 0.98  # Whitening overshoots a little in blurred noise.


class Fields(NamedTuple):
    """Smoothed scores with a σ of 1, and for each image what its null distribution depends on."""

    images: Array
    area: Array  # in pixels
    roughness: Array  # independent places for each pixel, over those of smoothed white noise


class Support(NamedTuple):
    """The share of usable pixels near each pixel, to which smoothed noise's variance is in ratio.

    It is the product of these two. Where nothing is excluded, the first has a single column.
    """

    by_row: Array
    by_column: Array
    typical: float

    @classmethod
    def of(cls, exclude: Array, width: float) -> "Support":
        if exclude.any():
            shares = smoothed(~exclude, width / math.sqrt(2))
            typical = robust.median(robust.sample(shares, ~exclude, _SUPPORT_SAMPLES)) or 1.0
            return cls(shares, np.ones(exclude.shape[1], np.float32), typical)
        rows, columns = (support_along(length, width) for length in exclude.shape)
        return cls(rows[:, None], columns, float(rows.max() * columns.max()))

    def image(self) -> Array:
        return np.maximum(self.by_row * self.by_column, 1e-6)


@functools.lru_cache(maxsize=64)
def support_along(length: int, width: float) -> Array:
    taps = gaussian_taps(width / math.sqrt(2))
    return np.convolve(np.ones(length), taps)[len(taps) // 2 :][:length].astype(np.float32)


@has_cpu_form(".fields_cpu")
def field_samples(field: Array, support: Support, quiet: Array) -> tuple[Array, Array, Array]:
    """Return some quiet values as if their support were full, and their steps down and across."""
    even = (field / np.sqrt(support.image())).ravel()
    width = field.shape[1]
    places = robust.places(quiet, robust.SAMPLES)
    down, across = places[places < field.size - width], places[(places + 1) % width > 0]
    down, across = down[quiet.ravel()[down + width]], across[quiet.ravel()[across + 1]]
    return even[places], even[down + width] - even[down], even[across + 1] - even[across]


@functools.cache
def white_slope(width: float) -> float:
    """Return the spread of neighbours' differences in smoothed white noise of σ = 1."""
    taps = gaussian_taps(width)
    return math.sqrt(2 - 2 * (taps[1:] @ taps[:-1]) / (taps @ taps))


def _tail_gains(values: Array, sigma: float) -> tuple[float, float]:
    """Return factors for the bright and the dark side, under 1 if it reaches further than noise.

    Light smoothing does not make correlated, skewed noise Gaussian. Only a fine field has enough
    independent places to show that, and too many for one object to matter.
    """
    count = int(len(values) * _TAIL_SHARE)
    if not count:
        return 1, 1
    reaches = robust.nth(values, len(values) - 1 - count), -robust.nth(values, count)
    # The ratio is squared, because the excess grows further out.
    bright, dark = (max(reach / sigma / _TAIL_REACH, 1) ** -2 for reach in reaches)
    return bright, dark


@has_cpu_form(".fields_cpu")
def rescaled(
    field: Array, gains: tuple[float, float], added: Array | None, support: Support
) -> tuple[Array, int]:
    """Scale the field's two sides, add to it, and allow for its support. It may be overwritten.

    Return the number of pixels that have support enough to be judged, too. The others are 0.
    """
    field = field * np.where(field > 0, *map(np.float32, gains))
    field = field if added is None else field + added
    shares = support.image()
    judged = shares > MIN_SUPPORT * support.typical
    return field * judged / np.sqrt(np.maximum(shares, support.typical)), int(judged.sum())


@dataclass(frozen=True)
class GaussianField:
    """Smooths scores with a Gaussian of this standard deviation, and standardises the result."""

    width: float
    draws_in_tails: bool

    @functools.cached_property
    def white(self) -> float:
        """The σ of smoothed white noise."""
        return float(gaussian_taps(self.width) @ gaussian_taps(self.width))

    def _blatant_field(self, blatant: Array) -> Array:
        """Smooth only the rows that the objects reach, which are often few."""
        rows = np.flatnonzero(row_counts(blatant != 0))
        radius = math.ceil(3 * self.width)
        reached = slice(max(0, rows[0] - radius), rows[-1] + radius + 1)
        field = np.zeros_like(blatant)
        np.divide(smoothed(blatant[reached], self.width), self.white, out=field[reached])
        return field

    def _field(
        self, scores: Array, exclude: Array, background: Array, blatant: Array, has_blatant: Array
    ) -> tuple[Array, int, float]:
        field = smoothed(scores, self.width)
        support = Support.of(exclude, self.width)
        values, *steps = field_samples(field, support, background)
        slopes = [
            robust.spread(one) / (self.white * white_slope(self.width))
            for one, length in zip(steps, field.shape, strict=True)
            if length >= MIN_WIDTHS * self.width
        ]
        slope = math.prod(slopes) ** (1 / len(slopes)) if slopes else 0.0
        # Whitening is never perfect, so σ is measured. A low estimate is mostly bad luck, and
        # would cause false alarms, so the slopes raise it, and it is never far below white noise's.
        spread = robust.spread(values) / self.white
        sigma = max(spread, math.sqrt(spread * slope), _MIN_SIGMA)
        unit = sigma * self.white
        bright, dark = _tail_gains(values, unit) if self.draws_in_tails else (1, 1)
        # Blatant scores were never whitened, so they take no share in that σ.
        added = self._blatant_field(blatant) if has_blatant.any() else None
        field, area = rescaled(field, (bright / unit, dark / unit), added, support)
        return field, area, (max(slope, _MIN_SIGMA) / sigma) ** 2

    def __call__(self, batch: Prepared, engine: Engine) -> Fields:
        arrays = batch.images, batch.exclude, batch.background, batch.blatant, batch.has_blatant
        return Fields(*each_image(engine, self._field, *arrays))
