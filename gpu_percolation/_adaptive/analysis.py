"""One image on the host, from its pixels to the heaviest cluster at each scale.

1. `encoding`: find the gaps, split the ties, and even out a colour mosaic.
2. `scores`: fit the background and the noise to a survey, and score each pixel.
3. `bands`: refit the background to sums of the scores, and take away bands.
4. `whitening`, only for textures and for blurred outliers. Steps 2 and 3 then run again.
5. `pyramid`: smooth and halve, measure each field's σ, and weigh its clusters.

Each step is a map over pixels, a sum over blocks, or arithmetic on a few thousand numbers.
`cuda.py` takes a batch through the same steps on a device.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats, Integers, Mask
from .bands import Refit, flat_scores
from .encoding import BLANK_UNIT, Encoding, encode
from .grid import CELL, Grid, grid_of, surface_at
from .pyramid import Heaviest, Spread, measure_spread, smoothed_fields, weigh
from .scales import Level, Recipe
from .scores import MIN_SIGMA, Noise, fit_noise
from .whitening import whiten

MAX_BAD_LUCK = 3.0  # over the root of a field's independent places: about three errors of its σ
BLOTCHY = 0.85  # of white noise's roughness
MIN_BLOTCHES = 0.4  # as a factor of masses: that of 1/f noise. What is smoother is no noise.
BLANK_SIGMA = 8.0  # times that of white noise, where the only noise is our own dither
MIN_CORRELATION = 0.15  # that is assumed where a field's σ cannot be measured
RARE = 0.0  # as a `Field.rarity`. White noise seldom has several such clusters at one scale.


class Field(NamedTuple):
    values: Floats
    level: Level
    sigma: float
    roughness: float
    places: float  # the independent places in it, divided by its share of alpha

    def rarity(self, mass: Any) -> Any:
        """Return how many clusters so heavy an empty image has, as a logarithm: lower is rarer."""
        log_rate = self.level.law.log_rate(mass / self.sigma * self.roughness)
        return math.log10(self.places) + log_rate

    def heaviest(self, dark: bool, connectivity: int, backend: str) -> Heaviest:
        threshold = self.level.threshold * (-self.sigma if dark else self.sigma)
        rare = self.level.law.mass_at(RARE - math.log10(self.places))
        return weigh.on(backend)(
            self.values, threshold, rare * self.sigma / self.roughness, connectivity
        )


class Analysis(NamedTuple):
    grid: Grid
    encoding: Encoding
    noise: Noise
    refit: Refit
    scores: Floats  # before any whitening
    fields: list[Field]

    def model_at(self, y: Integers, x: Integers) -> tuple[Floats, Floats]:
        """Return the background and the noise's σ at some pixels, in the image's own units."""
        grid, noise, refit = self.grid, self.noise, self.refit
        sigma = (
            surface_at(noise.sigma, grid, y, x).astype(float).clip(MIN_SIGMA * noise.typical_sigma)
        )
        score = sigma / np.mean(noise.curve.slopes[1:3])  # what one is worth, near the background
        rest = (
            surface_at(refit.level, grid, y, x) + refit.rows.offsets[y] + refit.columns.offsets[x]
        )
        level = surface_at(noise.level, grid, y, x) + sigma * noise.curve.knots[1] + score * rest
        with np.errstate(divide="ignore"):
            score /= refit.rows.gains[y] * refit.columns.gains[x]
        _, rounding, offsets, gains = self.encoding
        offset, gain = offsets[y % CELL, x % CELL], gains[y % CELL, x % CELL]
        return rounding.centre + rounding.unit * (offset + gain * level), rounding.unit * (
            gain * score
        )


def _fields(
    smoothed: list[Floats],
    spreads: list[Spread],
    levels: tuple[Level, ...],
    area: int,
    noise: Noise,
    is_blank: bool,
) -> list[Field]:
    """Correct each field's spread by those of the others, all as shares of white noise's.

    A coarse field has few independent samples. A low σ there is mostly bad luck, which would cause
    false alarms, so it is drawn up to the finer field's. And noise that is still smooth two levels
    up has blotches, which join a field's clusters into heavier ones than its roughness implies.
    In a texture, the empty images allow for that.
    """
    rough = [
        min(one.roughness / level.white.roughness or 1, 1)
        for one, level in zip(spreads, levels, strict=True)
    ]
    fields, finer = [], 0.0
    for number, level in enumerate(levels):
        blotches = min(max(rough[min(number + 2, len(rough) - 1)] / BLOTCHY, MIN_BLOTCHES), 1)
        roughness = rough[number] * (1 if noise.is_texture else blotches) * level.white.roughness
        places = max(area / 4**number * roughness, 1)
        if own := spreads[number].sigma / level.white.sigma:
            finer = min(max(finer, own), own * (1 + MAX_BAD_LUCK / math.sqrt(places)))
        elif not finer:  # At most, correlation adds what it would to an autoregression.
            correlation = min(max(noise.correlation, MIN_CORRELATION), 1 - level.white.sigma)
            finer = (1 + correlation) / (1 - correlation)
        sigma = max(finer, BLANK_SIGMA * is_blank) * level.white.sigma
        fields.append(Field(smoothed[number], level, sigma, roughness, places / level.share))
    return fields


def analyse(
    pixels: NDArray[Any],
    exclude: Mask | None,
    recipe: Recipe,
    levels: tuple[Level, ...],
    backend: str,
) -> Analysis:
    grid = grid_of(*pixels.shape)
    values, encoding = encode.on(backend)(pixels, exclude, grid)
    noise = last_noise = fit_noise.on(backend)(values, grid, recipe.is_texture, False)
    scores, refit = final, last_refit = flat_scores.on(backend)(values, grid, noise)
    if noise.whitens:
        white = whiten.on(backend)(scores, grid)
        last_noise = fit_noise.on(backend)(white, grid, recipe.is_texture, True)
        final, last_refit = flat_scores.on(backend)(white, grid, last_noise)

    smoothed = smoothed_fields.on(backend)(final, recipe.first, len(levels))
    measured = [
        measure_spread.on(backend)(one, n, grid, last_refit) for n, one in enumerate(smoothed)
    ]
    is_blank = encoding.rounding.unit == BLANK_UNIT
    fields = _fields(smoothed, measured, levels, last_refit.area, last_noise, is_blank)
    return Analysis(grid, encoding, noise, refit, scores, fields)
