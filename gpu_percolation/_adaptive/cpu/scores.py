"""`scores.py`, compiled for the CPU."""

import math
from typing import Any

import numpy as np

from ..._numerics.cpu.robust import LANES
from ..._runtime.cpu.jit import Pointer, allocating, compiled, helper, inlined, plain, raw
from ..._runtime.cpu.lanes import (
    clipped,
    greater,
    lane,
    lanes_at,
    lanes_before,
    lesser,
    multiply_add,
    put_before,
    where,
    zeros_like,
)
from ..._runtime.cpu.values import line
from ..._support.arrays import Floats, Integers, Mask
from .. import scores as defined
from ..grid import NEAR, NOWHERE, OCTIC, OWN, QUARTIC, SURVEYED, Grid
from ..scores import (
    BLURRED,
    CLIP,
    HEAVY_SCORE,
    HEAVY_SHARE,
    IN_OBJECT,
    KNOT_SHARES,
    MAX_HOLES,
    MAX_SCORE,
    MAX_TAIL,
    MIN_PIECE,
    MIN_SIGMA,
    MIN_TAIL,
    MIN_TYPICAL,
    OUTLIER,
    SAMPLES,
    SUPPORT,
    TEXTURE_CLIP,
    WHITENED_DISCOUNT,
)
from .robust import along_rows, fit_surface, quantile, summaries, surface_at, surface_at_one

_discount = helper(defined.discount)


@inlined
def _bent(standardised: Any, knots: Any, slopes: Any) -> Any:
    """Take a vector, and tuples. NaN stays."""
    low, middle, high = knots
    scores = (lesser(low, standardised) - low) * slopes[0]
    scores = multiply_add(lesser(greater(standardised, low), middle) - middle, slopes[1], scores)
    scores = multiply_add(lesser(greater(standardised, middle), high) - middle, slopes[2], scores)
    scores = multiply_add(greater(standardised, high) - high, slopes[3], scores)
    return lesser(MAX_SCORE, greater(-MAX_SCORE, scores))


@allocating
def _surfaces(values: Floats, grid: Grid, is_shaded: bool) -> tuple[Floats, Floats, float, Mask]:
    places, blocks = grid.places[OWN], len(grid.areas)
    samples = np.empty((SURVEYED, blocks), np.float32)
    for block in range(blocks):
        for i in range(SURVEYED):
            samples[i, block] = line(values, places[i, block, 0])[places[i, block, 1]]
    middles, _, shares = summaries(samples)
    fullest = 0.0
    for block in range(blocks):
        shares[block] /= SURVEYED
        fullest = max(fullest, shares[block])
    level, quiet = fit_surface(grid.terms, middles, shares, plain(OCTIC), is_shaded)
    levels, t = along_rows(level, grid.rows.basis), raw(grid.columns.t)
    for i in range(SURVEYED):
        for block in range(blocks):
            y, x = places[i, block, 0], places[i, block, 1]
            samples[i, block] -= surface_at_one(line(levels, y), t, x)
    sigmas = summaries(samples)[1]
    for block in range(blocks):
        if 2 * shares[block] < fullest or not fullest:
            shares[block], sigmas[block] = 0.0, np.nan
    sigma = fit_surface(grid.terms, sigmas, shares, plain(QUARTIC), is_shaded)[0]
    return level, sigma, quantile(sigmas, 0.5) + MIN_TYPICAL, quiet


@allocating
def _standardised(
    values: Floats, grid: Grid, level: Floats, sigma: Floats, least: float, quiet: Mask
) -> tuple[Floats, Integers, int]:
    """Return rows for the samples, their two neighbours, their level and their σ.

    Then return their places, and how many of those neighbours lie in the image.
    """
    levels, sigmas = along_rows(level, grid.rows.basis), along_rows(sigma, grid.rows.basis)
    rounds, t = min(SAMPLES // len(quiet), SURVEYED), raw(grid.columns.t)
    samples = np.full((NEAR + 2, rounds * len(quiet)), np.nan, np.float32)
    places, pairs = np.empty((samples.shape[1], 2), np.int32), 0
    for i in range(rounds):
        for block in range(len(quiet)):
            if not quiet[block]:
                continue
            at, inside = i * len(quiet) + block, -1
            y, x = places[at, 0], places[at, 1] = (
                grid.places[OWN, i, block, 0],
                grid.places[OWN, i, block, 1],
            )
            spread = samples[NEAR + 1, at] = max(
                surface_at_one(line(sigmas, y), t, x), np.float32(least)
            )
            for partner in range(NEAR - 1, -1, -1):
                y, x = grid.places[partner, i, block, 0], grid.places[partner, i, block, 1]
                if y != NOWHERE:
                    samples[NEAR, at] = surface_at_one(line(levels, y), t, x)
                    samples[partner, at] = (line(values, y)[x] - samples[NEAR, at]) / spread
                    inside += 1
            right, below = samples[1, at], samples[2, at]
            if (right > IN_OBJECT and below > IN_OBJECT) or (
                right < -IN_OBJECT and below < -IN_OBJECT
            ):
                samples[OWN, at] = np.nan
            pairs += inside * (samples[OWN, at] == samples[OWN, at])
    return samples, places, pairs


@allocating
def _count_lone(
    values: Floats, samples: Floats, places: Integers, knots: Any, slopes: Any
) -> Integers:
    """Return how many samples are hot pixels, and how many are cold ones."""
    (height, width), lone = values.shape, np.zeros(2, np.int64)
    for at in range(samples.shape[1]):
        own = _bent(lanes_at(line(samples, OWN), at, 1), knots, slopes)
        if not abs(lane(own, 0)) > OUTLIER:
            continue
        sign, high = (1 if lane(own, 0) > 0 else -1), 0
        for y in range(max(places[at, 0] - 1, 0), min(places[at, 0] + 2, height)):
            for x in range(max(places[at, 1] - 1, 0), min(places[at, 1] + 2, width)):
                near = (lanes_at(line(values, y), x, 1) - samples[NEAR, at]) / samples[NEAR + 1, at]
                high += sign * lane(_bent(near, knots, slopes), 0) > CLIP
        lone[int(sign < 0)] += high <= 2
    return lone


@compiled
def fitted_noise(
    values: Floats, grid: Grid, is_texture: bool, is_whitened: bool
) -> tuple[Any, ...]:
    """Return the fields of `Noise`, with tuples for those of its curve."""
    is_shaded = is_texture and not is_whitened
    level, sigma, typical, quiet = _surfaces(values, grid, is_shaded)
    samples, places, pairs = _standardised(values, grid, level, sigma, MIN_SIGMA * typical, quiet)
    knots, lengths = np.empty(5, np.float32), np.empty(4, np.float32)
    for i in range(5):
        knots[i] = quantile(samples[OWN], KNOT_SHARES[i])
    for i in range(4):
        lengths[i] = max(knots[i + 1] - knots[i], MIN_PIECE)
    above, below = lengths[2] + lengths[3], lengths[0] + lengths[1]
    for outer, inner in ((0, 1), (3, 2)):
        lengths[outer] = min(
            max(lengths[outer], MIN_TAIL * lengths[inner]), MAX_TAIL * lengths[inner]
        )
    width = (lengths[1] + lengths[2]) / np.float32(2)

    count = known = alike = bright = dark = 0
    for at in range(samples.shape[1]):
        own = samples[OWN, at] - knots[2]
        count += own == own
        bright, dark = bright + (own > HEAVY_SCORE * width), dark + (own < -HEAVY_SCORE * width)
        for partner in (1, 2):
            product = np.float64(own) * (samples[partner, at] - knots[2])
            known, alike = known + (product == product), alike + int(product > 0) - int(product < 0)
    correlation = math.sin(math.pi / 2 * alike / max(known, 1))
    holes = 1 - known / pairs if pairs else 0.0
    needed = min(bright, dark) > HEAVY_SHARE * count and correlation > BLURRED
    whitens = (needed or is_texture) and not is_whitened and holes <= MAX_HOLES

    one, inner_knots = np.float32(1), (knots[1], knots[2], knots[3])
    slopes = one / lengths[0], one / lengths[1], one / lengths[2], one / lengths[3]
    hot, cold = _count_lone(values, samples, places, inner_knots, slopes)
    least = WHITENED_DISCOUNT if is_whitened else 0.0
    discounts = (
        max(_discount(hot, count, values.size), least),
        max(_discount(cold, count, values.size), least),
    )
    clip = TEXTURE_CLIP if is_texture else CLIP
    if whitens:
        clip, slopes = MAX_SCORE, (one / width, one / width, one / width, one / width)
    curve, skew = (inner_knots, slopes, clip, discounts), (above - below) / (above + below)
    return level, sigma, typical, curve, skew, correlation, holes, whitens, is_texture


@helper
def score_row(
    values: Pointer,
    t: Pointer,
    width: int,
    level: Pointer,
    sigma: Pointer,
    least: float,
    curve: Any,
    scores: Pointer,
    excess: Pointer,
) -> None:
    """Write a row's scores in whole vectors, and one vector in, how far each passes SUPPORT."""
    knots, slopes = curve[0], curve[1]
    for x in range(0, width, LANES):
        at = lanes_before(t, x, LANES, width)
        rest = lanes_before(values, x, LANES, width) - surface_at(level, at)
        bent = _bent(rest / greater(surface_at(sigma, at), least), knots, slopes)
        put_before(scores, x, bent, x + LANES)
        put_before(
            excess, x + LANES, where(bent == bent, bent - clipped(bent, SUPPORT), 0), x + 2 * LANES
        )


@inlined
def _with(row: Pointer, x: int, sums: Any) -> Any:
    """Add a vector of excess to a sum, a maximum and a minimum."""
    excess = lanes_at(row, x + LANES, LANES)
    return sums[0] + excess, greater(excess, sums[1]), lesser(excess, sums[2])


@inlined
def tamed(scores: Any, up: Pointer, own: Pointer, down: Pointer, x: int, curve: Any) -> Any:
    """Take a vector of scores, and three rows of excess."""
    zeros = zeros_like(scores)
    sums = _with(own, x + 1, _with(own, x - 1, (zeros, zeros, zeros)))
    for offset in range(-1, 2):
        sums = _with(up, x + offset, _with(down, x + offset, sums))
    (total, most, least), clip, discounts = sums, curve[2], curve[3]
    high = greater(total - most * discounts[0], 0) + clip
    return lesser(high, greater(lesser(total - least * discounts[1], 0) - clip, scores))
