"""Compare a frame with what the camera is known to see.

All arithmetic is float32, or exact, so that the compiled forms can agree to the bit.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.forms import forms
from ..._support.arrays import Array
from .lighting import Light
from .scene import UNWATCHED, BackgroundModel, Scale, by_cell, by_pixel

UNCHANGED, CHANGED, STRONG = range(3)  # A pixel is within its limit, within twice it, or beyond.
# A pixel's limit grows by what a shift of one pixel would do to it, and by a share of any change
# of exposure, which is never quite linear.
PER_EDGE, PER_CHANGE = np.float32(0.5), np.float32(0.25)
LEVELS = 256  # Errors are summed as whole numbers, with so many to the least contrast.
DITHER_FACTORS = (0x9E3779B1, 0x85EBCA6B)  # of a hash that is cheap enough for every pixel


class Comparison(NamedTuple):
    """Where `compare` writes.

    Attributes
    ----------
    marks : (H, W) uint8 array
        UNCHANGED, CHANGED or STARK.
    excess : float32 array, like the envelope
        How far each cell's pixels went, less what edges and the exposure allow. Pixels within the
        light's contrast do not count.
    errors : int32 array, like the envelope
        Each cell's sum of clipped errors in `LEVELS`, and its number of pixels that have one.
    """

    change_mask: Array
    excess: Array
    errors: Array


class Residual(NamedTuple):
    """What the test for stationary noise asks of `compare`. The residual is in sigmas."""

    salt: int  # of the dither, which hides the steps between whole numbers
    thresholds: tuple[float, float]  # Black pixels lie above the first, or below the second.
    black: Array  # (2, H, W) uint8: 1 for the bright ones and the dark ones
    counts: Array  # (3,) int32, from zero: those two, and the pixels that have a residual
    values: Array | None  # (H, W) float32


def expected_values(background: Array, light: Light) -> Array:
    # A change of exposure cannot take a pixel past where the camera saturates.
    expected = np.minimum(
        background * light.gain + light.offset, np.maximum(background, light.brightest)
    )
    return np.maximum(expected, np.minimum(background, light.darkest))


def noise_limit(sigma: Array, light: Light) -> Array:
    return np.maximum(sigma * light.sigmas, light.contrast)


def dilated(envelope: Array) -> Array:
    """Let each cell share its neighbours' envelopes, since leaves and waves do not keep to one."""
    padded = np.pad(envelope, [(0, 0), (1, 1), (1, 1)])
    rows = np.maximum(np.maximum(padded[:, :-2], padded[:, 1:-1]), padded[:, 2:])
    return np.maximum(np.maximum(rows[..., :-2], rows[..., 1:-1]), rows[..., 2:])


def _write_residual(error: Array, sigma: Array, step: float, out: Residual) -> None:
    mixed = (np.arange(error.size, dtype=np.uint32) + np.uint32(out.salt)) * np.uint32(
        DITHER_FACTORS[0]
    )
    mixed = (mixed ^ (mixed >> 15)) * np.uint32(DITHER_FACTORS[1])
    dither = mixed.view(np.int32).astype(np.float32) * np.float32(step * 2**-32)
    error = error + dither.reshape(error.shape)
    out.black[0] = error > sigma * np.float32(out.thresholds[0])
    out.black[1] = error < sigma * np.float32(out.thresholds[1])
    out.counts[:] = *out.black.sum(axis=(1, 2)), np.count_nonzero(~np.isnan(error))
    if out.values is not None:
        out.values[:] = error / sigma


@forms(cpu=".cpu.comparing", cuda=".cuda")
def compare(
    frame: Array,
    model: BackgroundModel,
    light: Array,
    scale: Scale,
    out: Comparison,
    residual: Residual | None,
) -> None:
    """Take a contiguous frame of uint8, uint16 or float32, and its `Light` as an array."""
    named = Light(*light)
    background = model.background
    expected = expected_values(background, named)
    usable = (model.sigma < UNWATCHED) & np.isfinite(frame)
    error = np.where(usable, frame - expected, np.float32(np.nan))
    padded = np.pad(background, 1, mode="edge")
    edge = abs(padded[1:-1, 2:] - padded[1:-1, :-2]) + abs(padded[2:, 1:-1] - padded[:-2, 1:-1])
    allowed = edge * (abs(named.gain) * PER_EDGE) + abs(expected - background) * PER_CHANGE
    above, below = by_pixel(dilated(model.envelope), frame.shape)
    limit = np.maximum(noise_limit(model.sigma, named), np.where(error > 0, above, below))
    limit += allowed
    out.change_mask[:] = (abs(error) > limit).astype(np.uint8) + (abs(error) > limit + limit)
    for side, signed in enumerate((error, -error)):
        out.excess[side] = by_cell(
            np.where(signed > named.contrast, np.fmax(signed - allowed, 0), 0), 0
        ).max(axis=(1, 3))
    levels = np.clip(error * np.float32(LEVELS / scale.contrast), -LEVELS, LEVELS)
    out.errors[0] = by_cell(np.nan_to_num(levels).astype(np.int32), 0).sum(axis=(1, 3))
    out.errors[1] = by_cell(usable, 0).sum(axis=(1, 3))
    if residual is not None:
        _write_residual(error, model.sigma, scale.step, residual)
