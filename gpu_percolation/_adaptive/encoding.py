"""Turn pixels of any type into float32 values around 0, with NaN for gaps, no ties and no mosaic.

Where many pixels are equal, the least error in a fitted background would decide their order.
Random numbers as wide as the rounding decide it instead. They are seeded by the image itself.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._numerics.dither import CHANCE_BITS, chances, scrambled
from .._runtime.forms import forms
from .._support.arrays import Floats, Mask
from .gaps import EXTREME, Gaps, find_gaps, in_gaps, surveyed_pairs
from .grid import CELL, Grid
from .robust import quantile, summaries

LIMIT = 1e9  # of a value, so that its square is finite in float32
BLANK_UNIT = 1e-300  # where no surveyed pixels differ: any that does is then at the limit
PRECISION = 1e-4  # of an image's range. Finer detail would drown in the rounding of the fits.
MAX_STEP_SHARE = 0.25  # of the unequal pairs lie within one step of the rounding, at most
POSTERISED_TIES = 0.6  # of the pairs
MIN_GREY = 8  # steps from black. Nearer to it, ties are those of a few photons.
POSTERISED_DITHER = 5  # steps: about the noise that compression removes without a trace
DRAWING_TIES = 0.9  # of the pairs
DRAWING_DITHER = 1 / 16  # steps, which leaves every stroke plain
PERIODS = (2, 4, 6)  # pixels: Bayer, quad Bayer and X-Trans
MIN_CELLS = 4
PERIODIC = 0.7  # of the variation in a cell must repeat, for it to be a mosaic
MAX_GAIN = 8.0  # between a colour's σ and that of the mean colour


class Rounding(NamedTuple):
    centre: float  # a typical pixel
    unit: float  # a typical step between pixels
    dither: float  # the width of the random numbers, in that unit
    salt: int  # makes those numbers differ between images
    posterised: bool  # The noise was mostly rounded away, as by compression.


class Encoding(NamedTuple):
    """A pixel is `centre + unit * (offset + gain * value)`, but for the dither."""

    gaps: Gaps
    rounding: Rounding
    offsets: NDArray[np.float32]  # (CELL, CELL), which repeat over the image
    gains: NDArray[np.float32]


def _rounding(values: Floats, steps: Floats) -> Rounding:
    centre, sizes = quantile(values, 0.5), np.abs(steps)
    unequal = sizes > 0
    if not unequal.any():
        return Rounding(centre, BLANK_UNIT, dither=1.0, salt=0, posterised=False)
    ties = 1 - np.count_nonzero(unequal) / np.count_nonzero(sizes >= 0)
    unit = max(quantile(sizes, 0.5, unequal), BLANK_UNIT)
    step = quantile(sizes, min(ties, MAX_STEP_SHARE), unequal) if ties else 0.0
    has_shades = quantile(values, EXTREME) < centre < quantile(values, 1 - EXTREME)
    posterised = (
        ties > POSTERISED_TIES and (step == 1 or has_shades) and abs(centre) >= MIN_GREY * step
    )
    steps_wide = POSTERISED_DITHER if posterised else DRAWING_DITHER if ties > DRAWING_TIES else 1
    dither = max(steps_wide * (step / unit), PRECISION * quantile(abs(values - centre), 0.5) / unit)
    salt = scrambled(np.flatnonzero(steps > 0).astype(np.uint32)).sum(dtype=np.uint32)
    return Rounding(centre, unit, min(dither, LIMIT), int(salt), bool(posterised))


def _repeating(table: Floats, period: int) -> Floats:
    """Return a cell in which each place has the mean of all those a whole period away."""
    times = CELL // period
    return np.tile(table.reshape(times, period, times, period).mean(axis=(0, 2)), (times, times))


def _mosaic(values: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """Return the offsets and the gains of a raw sensor's colours, or zeros and ones."""
    none = np.zeros((CELL, CELL)), np.ones((CELL, CELL))
    if len(grid.cells) < MIN_CELLS:
        return none
    cells = np.array([values[y : y + CELL, x : x + CELL].ravel() for y, x in grid.cells])
    present = np.count_nonzero(cells == cells, axis=1)
    means = (np.nansum(cells, axis=1, dtype=float) / np.where(present, present, np.nan)).astype(
        np.float32
    )
    levels, sigmas, counts = summaries(cells - means[:, None])
    levels, sigmas = levels.reshape(CELL, CELL), sigmas.reshape(CELL, CELL)
    if counts.min() < MIN_CELLS:
        return none
    pattern = levels - levels.mean(axis=0)
    pattern -= pattern.mean(axis=1, keepdims=True)  # What is left is neither bands nor a slope.
    for period in PERIODS:
        if (_repeating(pattern, period) ** 2).sum() > PERIODIC * (pattern**2).sum():
            gains = _repeating(sigmas, period) / sigmas.mean() if sigmas.any() else none[1]
            offsets = quantile(means, 0.5) + _repeating(levels, period)
            return offsets, gains.clip(1 / MAX_GAIN, MAX_GAIN)
    return none


@forms(cpu=".cpu", cuda=None)
def encode(pixels: NDArray[Any], exclude: Mask | None, grid: Grid) -> tuple[Floats, Encoding]:
    """Return one image's values, and how they were made."""
    image = np.where(False if exclude is None else exclude, np.nan, pixels.astype(np.float64))
    y, x = np.arange(len(image))[:, None], np.arange(image.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = find_gaps(image, grid)
        rounding = _rounding(*surveyed_pairs(image, gaps.depths, grid))
        scaled = (image - rounding.centre) * (1 / rounding.unit)
    uniform = chances(image.shape, np.uint32(rounding.salt)).astype(np.float32) / 2**CHANCE_BITS
    values = scaled.clip(-LIMIT, LIMIT).astype(np.float32)
    values += (uniform - 0.5) * np.float32(rounding.dither)
    values[in_gaps(gaps.depths, image.shape, y, x)] = np.nan
    offsets, gains = (one.astype(np.float32) for one in _mosaic(values, grid))
    if offsets.any():
        values = (values - offsets[y % CELL, x % CELL]) / gains[y % CELL, x % CELL]
    return values, Encoding(gaps, rounding, offsets, gains)
