"""Give the colours of a raw sensor's mosaic one level and one spread."""

from dataclasses import dataclass, replace

import numpy as np

from .._inference.step import Prepared, each_image, repeated
from .._labelling.engine import Engine
from .._numerics import robust
from .._runtime.forms import SAME, forms, has_cpu_form
from .._support.arrays import Array

PERIODS = (2, 4, 6)  # Bayer, quad Bayer and X-Trans
CELL = 12  # a multiple of each
MAX_CELLS_A_SIDE, _MIN_CELLS = 24, 24
_ERRORS = 6  # Without a mosaic, places in the cell differ by fewer standard errors than this.
_MAX_GAIN = 30.0


@has_cpu_form(".mosaic_cpu")
def cell_samples(image: Array, exclude: Array, period: int, steps: tuple[int, int]) -> Array:
    """Return the pixels of some whole cells, and of those to their left: (2, places, cells).

    `steps` says how many cells lie from one sample to the next, down and across.
    """
    down, across = image.shape[0] // period, image.shape[1] // period
    marked = np.where(exclude, np.float32(np.nan), image)
    cells = marked[: down * period, : across * period].reshape(down, period, across, period)
    parts = (part[:: steps[0], :, :: steps[1]] for part in (cells[:, :, 1:], cells[:, :, :-1]))
    samples = np.array([part.transpose(1, 3, 0, 2).reshape(period**2, -1) for part in parts])
    return samples[..., ~np.isnan(samples).any(axis=(0, 1))]


def _levels_and_gains(image: Array, exclude: Array, period: int) -> tuple[Array, Array] | None:
    """Return the level and the spread of each place in the cell, or None where all agree."""
    down, across = image.shape[0] // period, image.shape[1] // period
    if across < 2 or down * (across - 1) < _MIN_CELLS:
        return None
    steps = 1 + down // MAX_CELLS_A_SIDE, 1 + across // MAX_CELLS_A_SIDE
    here, to_device_of = cell_samples(image, exclude, period, steps)
    if here.shape[1] < _MIN_CELLS:
        return None
    spreads = robust.medians(np.abs(here - to_device_of))
    error = _ERRORS * 1.2 / np.sqrt(here.shape[1])  # A median errs by 1.2 σ / √count.
    offsets = robust.medians(here - robust.medians(here.T))
    if not spreads.all() or np.abs(offsets).max() <= error * spreads.mean():
        return None
    logs = np.log(spreads) - np.log(spreads).mean()
    gains = np.ones(period**2, np.float32)
    if np.abs(logs).max() > error / 2:
        gains = np.exp(logs).clip(1 / _MAX_GAIN, _MAX_GAIN)
    levels = robust.medians(here - here.mean(axis=0))
    return levels.reshape(period, period), gains.reshape(period, period)


def _one_image(image: Array, exclude: Array) -> tuple[Array, Array]:
    all_gains = np.ones((CELL, CELL), np.float32)
    for period in PERIODS:
        if found := _levels_and_gains(image, exclude, period):
            levels, gains = (repeated(one, image.shape) for one in found)
            image = (image - levels) / gains
            all_gains *= repeated(found[1], all_gains.shape)
    return image, all_gains


@forms(cpu=SAME, cuda=".mosaic_cuda")
def even_mosaic(batch: Prepared, engine: Engine) -> Prepared:
    images, gains = each_image(engine, _one_image, batch.images, batch.exclude)
    return replace(batch, images=images, residual=images, colour_gains=gains)


@dataclass(frozen=True)
class EvenMosaic:
    """Removes offsets and gains that repeat every few pixels, from the images that have them."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        return even_mosaic.on(engine.backend_for(batch.images))(batch, engine)
