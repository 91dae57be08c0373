"""The second pass: take away the background that the survey was too coarse to see, and the bands.

A *line* is a row or a column, and a *piece* is the part of a line in one block. Sums over the
pieces are all that the fits need. Arrays of pieces have a row for each block along the line.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._runtime.forms import forms
from .._support.arrays import Array, Floats, Integers, Mask
from .grid import OCTIC, Grid, surface_image
from .robust import TINY, fit_surface, quantile
from .scores import Noise, score

SOURCE = 4.0  # A piece with a score beyond this holds a source, and steers no fit.
SOURCE_IN_TEXTURE = 2.5  # Until it is whitened, a texture's σ is so wide that a crack reaches less.
MAX_PULL = 10.0  # of one score on a sum
MIN_WEIGHT = 0.01  # of a block whose every piece holds a source
WHOLE = 0.9  # of the typical share of usable pixels, for a block to be clear of gaps
MEDIAN_SQUARE = 0.455  # of a standard Gaussian
BANDED = 1.3  # Lines must differ so much more than noise explains, in variance, to be bands.
LONE_BAND = 4.0  # standard errors, for one line to be a band where the others are none
EVEN_VARIANCE = 3.0  # The pieces of an even line vary at most so many times as much as noise,
EVEN_SHARE = 0.15  # or by this share of their mean.
UNEVEN_OFFSET = 2.0  # in σ of the bands: the most that is taken from a line that is not even
BARE = 0.25  # of its line's offset: a piece with less lacks the band,
BARE_ERRORS = 5.0  # if it is so many standard errors from that offset
WIDE = 1 / 8  # of the lines. If more are left out, the rest may be the object.
STRONG = 6.0  # in σ. A band of this height is left out, and a step of this height is told of.
MIN_CONTRAST = -0.2  # of a line's roughness, so that a quiet line is turned up 1.5 times at most
STRONG_BANDS = 0.4  # in σ, as the median size of the offsets
NOISY_GAIN = 0.75  # A line with less is plainly noisier than the rest.
LAG = 2  # pixels, of the steps that measure roughness. Resampling changes nearer ones more.


class Pieces(NamedTuple):
    total: Floats
    pixels: Floats
    clean: Mask  # of any source
    roughness: Floats  # the sum of the sizes of the steps along the line


class Lines(NamedTuple):
    offsets: NDArray[np.float32]
    gains: NDArray[np.float32]  # below 1 for a noisy line, and NaN for one that is left out
    clean: Mask  # the pieces without a source


class Refit(NamedTuple):
    level: Floats  # a surface, in scores
    rows: Lines
    columns: Lines
    clear: Mask  # (down, across): the blocks in which a field's σ can be measured
    area: int  # the pixels that are judged


def _pieces(scores: Floats, edges: Integers, source: float) -> Pieces:
    """Sum the columns' pieces."""
    present = scores == scores
    pulls = np.where(present, scores.clip(-MAX_PULL, MAX_PULL), 0)
    steps = np.abs(pulls - np.pad(pulls, ((LAG, 0), (0, 0)))[:-LAG]) * present
    total, count, roughness = (
        np.add.reduceat(one, edges[:-1], dtype=np.float32) for one in (pulls, present, steps)
    )
    return Pieces(total, count, np.maximum.reduceat(np.abs(pulls), edges[:-1]) <= source, roughness)


def _offsets(means: Floats, counts: Floats, trusted: Mask) -> Array:
    """Return each line's offset. It shrinks to 0 unless lines differ more than their pieces do."""
    # A line that has no background along it is either a band or an object.
    all_covered = np.count_nonzero(counts * trusted, axis=0) < 2
    weights = counts * (trusted | all_covered)
    total, freedom = np.maximum(weights.sum(axis=0), 1), np.count_nonzero(weights, axis=0) - 1
    offsets = (weights * means).sum(axis=0) / total
    variance = (weights * (means - offsets) ** 2).sum(axis=0) / np.maximum(freedom, 1)
    energy, ordinary = offsets**2 * total, (freedom > 0) & ~all_covered

    noise = quantile(variance, 0.5, ordinary)
    excess = max(quantile(energy, 0.5, ordinary) / MEDIAN_SQUARE - BANDED * noise, 0)
    band_variance = excess / max(quantile(total, 0.5, ordinary), 1)
    shrunk = offsets * band_variance / (band_variance + noise / total + TINY)
    slack = (EVEN_SHARE * offsets) ** 2 * total / np.maximum(freedom, 1)
    is_even = variance <= np.maximum(EVEN_VARIANCE * noise, slack)
    is_band = is_even & (all_covered | (energy > LONE_BAND**2 * noise))
    reach = np.where(is_even, np.inf, UNEVEN_OFFSET * np.sqrt(band_variance))
    # A line that plainly falls back to the background somewhere is a crack or a bar, and no band.
    bare = (np.abs(means) < BARE * np.abs(offsets)) * counts * (means - offsets) ** 2
    is_whole = (freedom > 0) & (bare.max(axis=0) <= BARE_ERRORS**2 * noise)
    return np.where(is_band, offsets, shrunk.clip(-reach, reach)) * is_whole


def _gains(pieces: Pieces, trusted: Mask) -> Array:
    """Even out the lines that are noisier or quieter than the rest: bands of roughness."""
    total, count = (
        one.sum(dtype=float, where=trusted) for one in (pieces.roughness, pieces.pixels)
    )
    usual = float(total / count) + TINY if count else 1.0
    roughness = pieces.roughness / np.maximum(pieces.pixels, 1)
    # Like a logarithm, this varies as much in a rough line as in a smooth one.
    contrast = (roughness - usual) / (roughness + usual)
    excess = np.maximum(_offsets(contrast, pieces.pixels, trusted), MIN_CONTRAST)
    return (1 - excess) / (1 + excess)


def _lines(pieces: Pieces, level: Floats, quiet: Mask, is_texture: bool) -> Lines:
    clean = pieces.clean
    means = pieces.total / np.maximum(pieces.pixels, 1) - level
    offsets = _offsets(means, pieces.pixels, quiet & clean)
    gains = _gains(pieces, quiet & clean)
    # Strong bands and noisy lines widen the fitted σ near them, which leaves other lines too quiet.
    # Without those, a quiet line has lost its noise, and turning it up would only show its errors.
    widened = quantile(np.abs(offsets), 0.5) > STRONG_BANDS or gains.min() < NOISY_GAIN
    gains = gains if widened and not is_texture else np.minimum(gains, 1)
    gains = np.where(np.abs(offsets) < STRONG, gains, np.nan)
    return Lines(offsets.astype(np.float32), gains.astype(np.float32), clean)


@forms(cpu=".cpu", cuda=None)
def flat_scores(values: Floats, grid: Grid, noise: Noise) -> tuple[Floats, Refit]:
    """Return the scores less their background and bands, with NaN where nothing is judged."""
    scores, rows, columns = score(values, grid, noise), grid.rows, grid.columns
    is_shaded = noise.is_texture and noise.whitens
    source = SOURCE_IN_TEXTURE if is_shaded else SOURCE
    of_rows = _pieces(scores.T, columns.edges, source)
    of_columns = _pieces(scores, rows.edges, source)

    def by_block(pieces: Floats) -> Array:
        return np.add.reduceat(pieces, rows.edges[:-1], axis=1).T

    clean = of_rows.clean
    total, count = by_block(of_rows.total * clean), by_block(of_rows.pixels * clean)
    shares = (by_block(of_rows.pixels).ravel() / grid.areas).astype(np.float64)
    # These sums tell an object's edge far better than the survey did. So the whole background is
    # fitted again, which can give back what the first fit took.
    first = noise.level_in_scores()
    means = (total / np.maximum(count, 1)).ravel() + first.flat[
        grid.terms.entries
    ] @ grid.terms.design
    weights = np.maximum(count.ravel() / grid.areas, MIN_WEIGHT * shares)
    whole, quiet = fit_surface(grid.terms, means, weights, OCTIC, is_shaded)
    level = (whole - first).astype(np.float32)
    quiet, shares = quiet.reshape(count.shape), shares.reshape(count.shape)

    by_row = columns.block_basis @ (rows.basis @ level).T
    by_column = rows.block_basis @ level @ columns.basis.T
    across = _lines(of_rows, by_row, quiet.T[:, rows.block], noise.is_texture)
    down = _lines(of_columns, by_column, quiet[:, columns.block], noise.is_texture)
    scores -= surface_image(level, grid) + across.offsets[:, None] + down.offsets
    scores *= across.gains[:, None] * down.gains
    full = max(quantile(shares, 0.5, quiet), 1 - 2 * noise.holes)  # Scattered holes are no gap.
    clear = quiet & (shares >= WHOLE * full)
    return scores, Refit(level, across, down, clear, int(np.count_nonzero(scores == scores)))
