"""Smooth the scores into *fields*, each half the size of the last, and weigh their clusters.

A cluster's *mass* is the sum of how far its pixels pass the threshold, in the field's own σ.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._labelling.engine import Engine
from .._runtime.batch import Batch
from .._runtime.forms import forms
from .._support.arrays import Array, Floats
from .bands import Refit
from .grid import Grid
from .robust import scatter

# A smoothing is the taps (outer, inner, middle, inner, outer), along both axes.
BINOMIAL = (1 / 16, 4 / 16, 6 / 16)  # with a σ of 1 pixel
NARROW = (0.0, 1 / 4, 2 / 4)  # with a σ of 0.7 pixels
SAMPLES = 8192  # of a field, at most
MIN_SAMPLES = 16
MARGIN = 1  # pixels at a field's edge that are not sampled, since smoothing takes outside as 0
WINSOR = 2.5  # in σ. Samples beyond it are drawn in to there,
WINSORISED_VARIANCE = 0.9776  # which leaves so much of a Gaussian's.
ROUNDS = 3
MIN_SIGMA = 1e-20  # A field with less is constant.

Taps = tuple[float, float, float]


class Spread(NamedTuple):
    sigma: float
    # The product of the σ of its steps down and across, in its own σ. A rougher field has more
    # clusters, and narrower ones, in this ratio. So one law serves noise of any correlation.
    roughness: float


class Heaviest(NamedTuple):
    mass: float
    size: int
    rare: int  # the number of clusters that reach the mass which was asked about


@functools.cache
def white_spread(first: Taps, level: int) -> Spread:
    """Return what a level of the pyramid makes of white noise with a σ of 1."""
    response = np.array([*first, *first[1::-1]])
    for finer in range(level):
        for taps, spacing in (((0.5, 0.5), 2**finer), ((*BINOMIAL, *BINOMIAL[1::-1]), 2 << finer)):
            response = np.convolve(response, np.kron(taps, np.eye(spacing)[0]))
    variance = response @ response  # along one axis, and so the σ along both
    correlation = response[2**level :] @ response[: -(2**level)] / variance
    return Spread(float(variance), float(2 - 2 * correlation))


def _smoothed_columns(image: Floats, taps: Taps) -> Array:
    padded, (outer, inner, middle) = np.pad(image, ((2, 2), (0, 0))), taps
    return (
        outer * (padded[:-4] + padded[4:]) + inner * (padded[1:-3] + padded[3:-1]) + middle * image
    )


@forms(cpu=".cpu", cuda=None)
def smoothed_fields(scores: Floats, first: Taps, levels: int) -> list[Floats]:
    """Return the fields. Missing pixels, and all beyond the edge, count as 0."""
    fields: list[Floats] = []
    image, taps = np.nan_to_num(scores), first
    for _ in range(levels):
        fields.append(_smoothed_columns(_smoothed_columns(image.T, taps).T, taps))
        even = np.pad(fields[-1], [(0, length % 2) for length in image.shape])
        image = (even[::2, ::2] + even[::2, 1::2] + even[1::2, ::2] + even[1::2, 1::2]) / 4
        taps = BINOMIAL
    return fields


def _winsorised_sigma(values: Floats) -> float:
    sigma = scatter(values)
    for _ in range(ROUNDS):
        squares = np.minimum(values.astype(np.float64) ** 2, (WINSOR * sigma) ** 2)
        sigma = math.sqrt(squares.mean() / WINSORISED_VARIANCE)
    return sigma


@functools.lru_cache(maxsize=256)
def sample_step(height: int, width: int) -> int:
    """Return how many pixels of a field lie from one sample to the next, along both axes."""
    step = 1
    while -(-height // step) * -(-width // step) > SAMPLES:
        step += 1
    return step


@forms(cpu=".cpu", cuda=None)
def measure_spread(field: Floats, level: int, grid: Grid, refit: Refit) -> Spread:
    """Measure a field where it is clear of objects and gaps. Both are 0 if too little of it is."""
    (height, width), step = field.shape, sample_step(*field.shape)
    top, left = (MARGIN * (length > 4 * MARGIN) for length in field.shape)
    y, x = np.mgrid[top : height - top : step, left : width - left : step]
    # Each row of samples starts further in, so that they fall on every phase of a period.
    x = x + np.arange(len(y))[:, None] % step
    y, x = y[x < width - left], x[x < width - left]
    row = np.minimum((y << level) + (1 << level) // 2, len(grid.rows.t) - 1)
    column = np.minimum((x << level) + (1 << level) // 2, len(grid.columns.t) - 1)
    down, across = grid.rows.block[row], grid.columns.block[column]
    clean = refit.rows.clean[across, row] & refit.columns.clean[down, column]
    y, x = (one[clean & refit.clear[down, across]] for one in (y, x))
    if len(y) < MIN_SAMPLES or not (sigma := _winsorised_sigma(field[y, x])) > MIN_SIGMA:
        return Spread(0.0, 0.0)
    steps = [field[y + top, x]] * top + [field[y, x + left]] * left
    slopes = [_winsorised_sigma(one - field[y, x]) / sigma for one in steps]
    return Spread(sigma, slopes[0] * slopes[-1] if slopes else math.inf)


@forms(cpu=".cpu", cuda=None)
def weigh(field: Floats, threshold: float, rare_mass: float, connectivity: int) -> Heaviest:
    """Weigh the clusters beyond a threshold, negative for dark ones, in the field's own unit."""
    excess = field * np.float32(math.copysign(1, threshold)) - np.float32(abs(threshold))
    labels = Engine("numpy", connectivity).label(Batch((excess > 0)[None], 1))[0]
    inside = labels > 0
    masses = np.bincount(labels[inside], excess[inside], minlength=1)
    size = int(np.count_nonzero(labels == masses.argmax())) if inside.any() else 0
    return Heaviest(float(masses.max()), size, int(np.count_nonzero(masses[1:] >= rare_mass)))
