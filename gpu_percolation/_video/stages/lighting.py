"""Fit a frame's gain and offset to the background, from a sample of pixels, ignoring objects."""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array

SIGMA_PER_MAD = 1.4826


class Lighting(NamedTuple):
    gain: float
    offset: float
    scatter: float  # the robust σ of what the fit leaves
    significance: float  # of the gain's difference from 1, in standard errors


def median(values: Array) -> float:
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle])


def robust_sigma(values: Array) -> float:
    return SIGMA_PER_MAD * median(np.abs(values - median(values)))


def fit(values: Array, background: Array, neighbours: Array, last_gain: float) -> Lighting:
    """Regress values on the background.

    The background's own noise would flatten the slope, so the mean of each pixel's `neighbours`,
    which shares the scene but not that noise, is the instrument.
    """
    level = median(background)
    guesses = {1.0, last_gain, median(values) / level if level else 1.0}
    gain = min(
        sorted(guesses, key=lambda g: abs(g - 1)),
        key=lambda g: robust_sigma(values - g * background),
    )
    offset, significance = median(values - gain * background), 0.0
    for _ in range(2):
        error = values - gain * background - offset
        scatter = SIGMA_PER_MAD * median(np.abs(error))
        near = np.abs(error) <= 3 * scatter
        known, instrument, change = background[near], neighbours[near], (values - background)[near]
        instrument = instrument - instrument.mean()
        moved, texture = float((instrument * change).mean()), float((instrument * known).mean())
        if texture > 0.02 * scatter**2:  # A flat scene cannot tell gain from offset.
            gain = 1 + moved / texture
            significance = abs(moved) * np.sqrt(len(known)) / (instrument.std() * scatter + 1e-300)
        else:
            gain, significance = 1.0, 0.0
        offset = float((values[near] - gain * known).mean())
    return Lighting(
        gain,
        offset,
        SIGMA_PER_MAD * median(np.abs(values - gain * background - offset)),
        significance,
    )
