"""Give the colours of a raw sensor's mosaic one level and one spread."""

from dataclasses import dataclass, replace

import numpy as np

from .._clusters.engine import Engine
from .._noise import robust
from .._support.arrays import Array
from .step import Prepared, each_image

_PERIODS = (2, 4, 6)  # Bayer, quad Bayer and X-Trans
_MOST_CELLS_A_SIDE, _LEAST_CELLS = 24, 24
_ERRORS = 6  # Without a mosaic, places in the cell differ by fewer standard errors than this.
_MOST_GAIN = 30.0


def _levels_and_gains(image: Array, period: int) -> tuple[Array, Array]:
    """Return the level and the spread of each place in the cell, or 0 and 1 where all agree."""
    levels, gains = np.zeros(period**2, np.float32), np.ones(period**2, np.float32)
    down, across = image.shape[0] // period, image.shape[1] // period
    if across < 2 or down * (across - 1) < _LEAST_CELLS:
        return levels, gains
    cells = image[: down * period, : across * period].reshape(down, period, across, period)
    rows, columns = (slice(None, None, 1 + n // _MOST_CELLS_A_SIDE) for n in (down, across))
    here, beside = (
        part[rows, :, columns].transpose(1, 3, 0, 2).reshape(period**2, -1)
        for part in (cells[:, :, 1:], cells[:, :, :-1])
    )
    whole = ~np.isnan(here + beside).any(axis=0)
    if whole.sum() < _LEAST_CELLS:
        return levels, gains
    here, beside = here[:, whole], beside[:, whole]
    spreads = robust.medians(np.abs(here - beside))
    error = _ERRORS * 1.2 / np.sqrt(whole.sum())  # A median errs by 1.2 σ / √count.
    offsets = robust.medians(here - robust.medians(here.T))
    if not spreads.all() or np.abs(offsets).max() <= error * spreads.mean():
        return levels, gains
    logs = np.log(spreads) - np.log(spreads).mean()
    if np.abs(logs).max() > error / 2:
        gains = np.exp(logs).clip(1 / _MOST_GAIN, _MOST_GAIN)
    return robust.medians(here - here.mean(axis=0)), gains


def _even_mosaic(image: Array, exclude: Array, unit: Array) -> tuple[Array, Array]:
    height, width = image.shape
    unit = np.broadcast_to(unit, image.shape)
    holes = np.where(exclude, np.float32(np.nan), np.float32(0))
    for period in _PERIODS:
        levels, gains = _levels_and_gains(image + holes, period)
        if levels.any():
            repeats = height // period + 1, width // period + 1
            levels, gains = (
                np.tile(one.reshape(period, period), repeats)[:height, :width]
                for one in (levels, gains)
            )
            image, unit = (image - levels) / gains, unit * gains
    return image, unit


@dataclass(frozen=True)
class EvenMosaic:
    """Removes offsets and gains that repeat every few pixels, from the images that have them."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        images, unit = each_image(_even_mosaic, batch.images, batch.exclude, batch.unit)
        return replace(batch, images=images, residual=images, unit=unit)
