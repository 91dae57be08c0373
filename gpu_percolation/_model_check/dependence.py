"""Do neighbouring pixels depend on each other?

A diagnostic has one strength for each image, and independent noise hardly ever passes 1.
An object is itself a departure from the model, so each diagnostic asks what holds in most tiles.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._numerics import robust
from .._support.arrays import Array, Floats, Mask
from .tiles import SIDE, Tiles, over_tile

EDGE_TILE = 2.3  # A tile whose correlation is so many errors from the typical one holds an edge.
STRONG = 0.3  # a correlation of neighbours that no sampling error explains
MIN_TILES = 8
FAINT_EDGES = 0.008  # what the edges that were not left out may add to the correlation
MIN_CORRELATION = 0.02  # Less than this hardly raises the false-alarm rate.
MIN_ALTERNATION = 0.1
Z_LIMIT = 4.0  # standard errors, which chance passes in 3 images of 100,000
ONE_PAIR = 0.15  # In sparse counts a single pair of neighbours matters, and adds twice this.
RAGGED_OBJECTS = 1.5  # Their edges lie in many tiles, so blotches need so much more evidence.
MIN_ROWS = 24  # Fewer rows give too rough an estimate of banding,
MIN_ROW_LENGTH = 24  # and so do rows of fewer pixels.
CLIP, CLIPPED_MEAN, CLIPPED_SPREAD = 1.5, 0.778, 0.83  # of min(z², 1.5²) for Gaussian z
CORRELATED_STEPS = 1.25  # Steps that share a value are correlated, which widens their error.
MIN_EXCESS = 0.05  # of the clipped squares over their mean, however many steps there are
GAUSSIAN_MEDIAN_SQUARE = 0.455


class Correlation(NamedTuple):
    smeared: Floats  # Neighbours are alike, as after blur or compression.
    alternating: Floats  # Neighbours are unlike, as on a colour mosaic.


def _at_lag(tiles: Tiles, axis: int, lag: int) -> tuple[Floats, Array]:
    """Return half the mean square of each tile's differences at this lag, and their number."""
    scores, usable = (np.moveaxis(one, axis, 0) for one in (tiles.scores, tiles.usable))
    differences = scores[lag:] - scores[:-lag]
    differences *= differences
    if tiles.count.min() == SIDE**2:
        pairs = np.float32(SIDE * (SIDE - lag))
    else:
        both = usable[lag:] & usable[:-lag]
        differences *= both
        pairs = np.maximum(over_tile(both), 1)
    return over_tile(differences) / (2 * pairs), pairs


def correlation(tiles: Tiles) -> Correlation:
    """Compare neighbours with pixels two apart. A slope or an edge makes both more alike."""
    images, varied = len(tiles.count), tiles.variance > 0
    count = varied.sum(axis=(1, 2))
    excesses, errors, typicals = [], [], []
    for axis in (0, 1):
        (near, near_pairs), (far, far_pairs) = (_at_lag(tiles, axis, lag) for lag in (1, 2))
        own = np.where(varied, 1 - near / np.where(varied, tiles.variance, 1), np.nan)
        typical = np.nan_to_num(robust.medians(own.reshape(images, -1)))
        kept = np.abs(own - typical[:, None, None]) < EDGE_TILE / np.sqrt(near_pairs)
        total = np.maximum((tiles.variance * kept).sum(axis=(1, 2)), 1e-6)
        squares = tiles.variance**2 * kept * (1 / near_pairs + 1 / far_pairs)
        excesses.append(((far - near) * kept).sum(axis=(1, 2)) / total)
        errors.append((np.sqrt(squares.sum(axis=(1, 2))) + ONE_PAIR) / total)
        typicals.append(typical)
    error = np.hypot(*errors) / 2
    limit = np.maximum(FAINT_EDGES + Z_LIMIT * error, MIN_CORRELATION)
    # Wide blur makes pixels two apart nearly as alike as neighbours.
    wide = np.max(typicals, axis=0) / (STRONG + 1 / np.sqrt(count + 1))
    smeared = np.maximum(np.mean(excesses, axis=0) / limit, wide)
    enough = count >= MIN_TILES
    alternating = -np.min(excesses, axis=0) / (MIN_ALTERNATION + Z_LIMIT * 2**0.5 * error)
    return Correlation(smeared * enough, alternating * enough)


def _overdispersion(steps: NDArray[Any], known: NDArray[Any]) -> Array:
    """Tell how far some steps, in standard errors, exceed them. A few large ones count little."""
    count = np.maximum(known.sum(axis=1), 1)
    excess = (np.minimum(steps**2, CLIP**2) * known).sum(axis=1) / count - CLIPPED_MEAN
    return excess / (CORRELATED_STEPS * Z_LIMIT * CLIPPED_SPREAD / np.sqrt(count) + MIN_EXCESS)


def bands(tiles: Tiles) -> Floats:
    """Tell whether whole rows or columns share offsets."""
    strength = np.zeros(len(tiles.count))
    variance = tiles.typical_variance[:, 0]
    for along, length in (((1, 4), tiles.scores.shape[4]), ((0, 3), tiles.scores.shape[3])):
        # Summing over one of a tile's own axes first is several times quicker.
        totals, counts = (
            one.sum(axis=along[0], dtype=np.int8).sum(axis=along[1] - 1, dtype=np.float32)
            for one in (tiles.scores, tiles.usable)
        )
        totals, counts = (
            one.transpose(1, 2, 0).reshape(len(variance), -1) for one in (totals, counts)
        )
        if totals.shape[1] >= MIN_ROWS and length * SIDE >= MIN_ROW_LENGTH:
            known = counts >= MIN_ROW_LENGTH / 2
            counts = np.maximum(counts, 1)
            error = np.sqrt(variance * (1 / counts[:, 1:] + 1 / counts[:, :-1]))
            steps = np.diff(totals / counts, axis=1) / error
            strength = np.maximum(strength, _overdispersion(steps, known[:, 1:] & known[:, :-1]))
    return strength


def tile_steps(tiles: Tiles, axis: int, lag: int = 1) -> tuple[Floats, Mask]:
    """Return the differences between tiles in standard errors, and which of them are known.

    The axis is 1 for down and 2 for across, and it is the second in the results.
    """
    mean, count = (np.moveaxis(one, axis, 1) for one in (tiles.mean, tiles.count))
    known = (count[:, lag:] > 0) & (count[:, :-lag] > 0)
    inverse = 1 / np.maximum(count, 1)
    error = np.sqrt(tiles.typical_variance * (inverse[:, lag:] + inverse[:, :-lag]))
    return (mean[:, lag:] - mean[:, :-lag]) / error * known, known


def blotches(tiles: Tiles) -> Array:
    """Tell whether neighbouring tiles differ by more than their pixels explain, as in 1/f noise."""
    steps, known = (
        np.concatenate([one.reshape(len(tiles.count), -1) for one in both], axis=1)
        for both in zip(tile_steps(tiles, 1), tile_steps(tiles, 2), strict=True)
    )
    return _overdispersion(steps, known) / RAGGED_OBJECTS


def noisier(tiles: Tiles) -> Floats:
    """Return the variance of a tile's mean over what independent pixels give, as (N, 1, 1)."""
    steps, known = tile_steps(tiles, 1 if tiles.count.shape[1] > 1 else 2)
    squares = np.where(known, steps**2, np.nan).reshape(len(steps), -1)
    ratio = robust.medians(squares) / GAUSSIAN_MEDIAN_SQUARE if squares.size else np.ones(1)
    return np.fmax(ratio, 1)[:, None, None]
