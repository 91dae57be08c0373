"""Look for signs that an image's noise is not what the test assumes.

An object is itself a departure from the model, so every check asks what holds in most small parts
of the image. The limits are set so that together they fire on about 1% of well-behaved images.
"""

from dataclasses import dataclass

import numpy as np

from .._backends import Batch
from .._backends.rule import black
from .._support.arrays import Array, to_host
from .pixels import as_floats

_TILE, _TILES_A_SIDE = 8, 32
_BLOCKS, _MOST_SIDE = 10, 256
_QUARTILES = (15, 48)  # among a tile's 64 sorted pixels
QUARTILE_SHARES = (np.array(_QUARTILES) + 1) / 65
_MOST_IMAGES = 4
_UNKNOWN_NOISE = "leave out noise (--sigma) to use each image's own histogram"


@dataclass(frozen=True)
class Expectation:
    """What known noise implies about an empty image."""

    threshold: float
    dark: bool
    black_share: float
    spread: float  # between the QUARTILE_SHARES quantiles; 0 for discrete noise


def _sample(batch: Batch, index: int, run: int, runs: int) -> Array:
    """Copy evenly spaced runs of rows and columns to the host, with NaN where unusable."""
    counts = [side // run for side in batch.images.shape[1:]]
    steps = [max(1, -(-count // runs)) for count in counts]

    def picked(images: Array) -> Array:
        cells = images[index, : counts[0] * run, : counts[1] * run].reshape(
            counts[0], run, counts[1], run
        )
        return to_host(cells[:: steps[0], :, :: steps[1]]).swapaxes(1, 2)

    mask = None if batch.exclude is None else picked(batch.exclude)
    values = as_floats(Batch(picked(batch.images), exclude=mask)).astype(np.float64)
    return np.where(np.isfinite(values), values, np.nan)


def _correlation(tiles: Array, ordered: Array, caution: float) -> str | None:
    clipped = np.clip(tiles, ordered[:, 5, None, None], ordered[:, -6, None, None])
    clipped = clipped[ordered[:, 5] < ordered[:, -6]]
    if len(clipped) < 8:
        return None
    clipped -= clipped.mean(axis=(1, 2), keepdims=True)
    clipped /= np.abs(clipped).max(axis=(1, 2), keepdims=True)

    def at_lag(lag: int) -> Array:
        both = clipped[:, lag:] * clipped[:, :-lag] + (
            clipped[:, :, lag:] * clipped[:, :, :-lag]
        ).swapaxes(1, 2)
        return both.mean(axis=(1, 2)) / 2 / (clipped**2).mean(axis=(1, 2))

    # An object's edge raises both lags alike, and correlated noise mostly the first.
    near = at_lag(1) + 1 / 63
    typical = np.abs(near - np.median(near)) < 0.3
    excess = (near - at_lag(2) - 1 / 63)[typical]
    significant = len(excess) and excess.mean() > max(
        0.02, (2.8 + caution) * 0.135 / np.sqrt(len(excess))
    )
    if not significant and np.median(near) < 0.3:
        return None
    return (
        f"neighbouring pixels are correlated (about {np.median(near):.2f}), so false alarms will "
        "exceed alpha; calibrate on empty images with Detector.from_empty (--empty)"
    )


def _pooled(values: Array, blocks: tuple[int, int]) -> tuple[Array, Array, Array]:
    """Return the mean, the variance and the count of each block's usable values."""
    tall, wide = (side // n for side, n in zip(values.shape, blocks, strict=True))
    cells = values[: tall * blocks[0], : wide * blocks[1]].reshape(blocks[0], tall, blocks[1], wide)
    usable = (cells == cells).sum(axis=(1, 3))
    count = np.where(usable >= max(8, tall * wide / 2), usable, np.nan)
    mean = np.nansum(cells, axis=(1, 3)) / count
    return mean, np.nansum((cells - mean[:, None, :, None]) ** 2, axis=(1, 3)) / (count - 1), count


def _steps(values: Array, blocks: tuple[int, int]) -> Array:
    """Return the differences between each block and the one below it, in standard errors."""
    mean, variance, count = _pooled(values, blocks)
    if not (variance > 0).any():
        return mean[1:] * np.nan
    error = np.maximum(variance, np.median(variance[variance > 0])) / count
    return (mean[1:] - mean[:-1]) / np.sqrt(error[1:] + error[:-1])


def _has_ramp(image: Array) -> bool:
    """Tell whether three steps in a row go one way across the whole width. An edge makes two."""
    leaning = np.nan_to_num(np.sign(_steps(image, (2 * _BLOCKS, _BLOCKS)))).mean(axis=1)
    runs = np.lib.stride_tricks.sliding_window_view(leaning, 3)
    return bool(((runs.min(axis=1) > 0.7) | (runs.max(axis=1) < -0.7)).any())


def _unevenness(values: Array, caution: float) -> str | None:
    if min(values.shape) < 3 * _BLOCKS or np.isnan(values).all():
        return None
    clipped = np.clip(values, *np.quantile(values[values == values][::7], [0.05, 0.95]))
    for image in (clipped, clipped.T):
        blocks, rows = _steps(image, (_BLOCKS, _BLOCKS)), _steps(image, (len(image), 1))
        blocks, rows = blocks[np.isfinite(blocks)], rows[np.isfinite(rows)]
        gentle = blocks[np.abs(blocks) < 3]
        leaning = abs(np.sign(gentle).sum()) > (3.5 + caution) * np.sqrt(len(gentle))
        if len(blocks) >= 30 and (leaning or np.median(np.abs(blocks)) > 1.7 or _has_ramp(image)):
            return (
                "the background has a gradient, so false alarms will exceed alpha; use "
                "flatten=True (--flatten)"
            )
        if len(rows) >= 30 and np.median(np.abs(rows)) > 0.7 + (4.5 + caution) / np.sqrt(len(rows)):
            return (
                "rows or columns are banded, so false alarms will exceed alpha; use flatten=True "
                "(--flatten)"
            )
    return None


def _wrong_noise(values: Array, ordered: Array, expected: Expectation) -> str | None:
    if expected.spread and len(ordered) >= 8:
        ratio = np.median(ordered[:, _QUARTILES[1]] - ordered[:, _QUARTILES[0]]) / expected.spread
        tolerance = np.exp(0.12 + 1.1 / np.sqrt(len(ordered)))
        if not 1 / tolerance < ratio < tolerance:
            return (
                f"the image's noise is {ratio:.3g} times as wide as stated, so alpha does not "
                f"hold; state it in the image's own units, or {_UNKNOWN_NOISE}"
            )
    if min(values.shape) < 3 * _BLOCKS:
        return None
    is_black = np.where(np.isnan(values), np.nan, black(values, expected.threshold, expected.dark))
    share, _, count = _pooled(is_black, (_BLOCKS, _BLOCKS))
    p = expected.black_share
    excess = ((share - p) * np.sqrt(count / max(p * (1 - p), 1e-12)))[np.isfinite(share)]
    if len(excess) >= 30 and np.quantile(excess, 0.2) > 0.4:
        return (
            f"{np.nanmedian(share):.3g} of most of the image is black where the stated noise gives "
            f"{p:.3g}, so alpha does not hold; check noise and background_level, or "
            f"{_UNKNOWN_NOISE}"
        )
    return None


def misfits(batch: Batch, expected: Expectation | None, flattened: bool) -> list[str]:
    """Check a few of the batch's images, spread through it, and describe the first that fails."""
    indices = np.unique(np.linspace(0, len(batch.images) - 1, _MOST_IMAGES).astype(int))
    caution = 0.3 * np.log(len(indices))  # Several looks should not warn more often than one.
    for index in indices.tolist():
        tiles = _sample(batch, index, _TILE, _TILES_A_SIDE).reshape(-1, _TILE, _TILE)
        tiles = _completed(tiles)
        ordered = np.sort(tiles.reshape(-1, _TILE**2), axis=1)
        values = _sample(batch, index, 1, _MOST_SIDE)[:, :, 0, 0]
        with np.errstate(all="ignore"):
            found = [
                _correlation(tiles, ordered, caution),
                None if flattened else _unevenness(values, caution),
                None if expected is None else _wrong_noise(values, ordered, expected),
            ]
        if any(found):
            return [message for message in found if message]
    return []


@dataclass(frozen=True)
class ModelCheck:
    """Tells where images depart from independent, identical noise."""

    expected: Expectation | None = None
    flattened: bool = False

    def misfits(self, batch: Batch) -> list[str]:
        return misfits(batch, self.expected, self.flattened)


def _completed(tiles: Array) -> Array:
    """Drop tiles with many unusable pixels. In the others, give those a far pixel's value."""
    tiles = tiles[np.isnan(tiles).sum(axis=(1, 2)) <= _TILE**2 // 4]
    for shift in ((4, 4), (4, 0), (0, 4)):
        if np.isnan(tiles).any():
            tiles = np.where(np.isnan(tiles), np.roll(tiles, shift, axis=(1, 2)), tiles)
    return tiles[~np.isnan(tiles).any(axis=(1, 2))]
