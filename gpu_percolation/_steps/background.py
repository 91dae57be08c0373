"""Subtract the background, even out the noise, and set plain objects aside while doing so."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._clusters.engine import Engine
from .._noise import robust
from .._noise.windows import widened
from .._support.arrays import Array
from .bands import row_offsets, strips
from .plain_objects import blatant_objects, suspects, unskewed
from .step import Prepared, each_image
from .surface import Blocks, Fit, blocks_of

_CLIP = 3.0  # in σ, for means that outliers must not pull
_OBJECT_RIM = 3  # pixels
_MOST_BLATANT = 10.0  # in σ
_GAP_REACH = 8  # Blur and compression smear a gap's edge so far.
_MOST_LOG_RATIO = 3.0
_FAR, _MOST_FAR = 7.0, 0.2  # in median deviations, and the share of a block that may be so far
_MOSTLY_QUIET = 0.7


class _Flattened(NamedTuple):
    residual: Array
    fit: Fit
    sigma: Array  # of the noise, at each pixel
    objects: Array  # 1, -1 or 0 for each pixel


class _Result(NamedTuple):
    """One image's part of the fields of `Prepared`, and the noise's σ at each pixel."""

    images: Array
    residual: Array
    sigma: Array
    exclude: Array
    blatant: Array
    background: Array


def spread_image(blocks: Blocks, spreads: Array, weights: Array, rounds: int) -> Array:
    """Return a smooth image of the noise's σ, given an estimate for each block."""
    weights = weights * (spreads > 0)
    logs = np.log(np.where(weights > 0, spreads, 1))
    typical = robust.median(logs[weights > 0])
    logs = (logs - typical).clip(-_MOST_LOG_RATIO, _MOST_LOG_RATIO)
    surface = blocks.image(blocks.refined(logs, weights, blocks.plain_fit(logs, weights), rounds))
    return np.exp(surface.clip(-_MOST_LOG_RATIO, _MOST_LOG_RATIO) + np.float32(typical))


def _rough(image: Array, usable: Array, blocks: Blocks) -> _Flattened:
    """Flatten by the blocks' medians, which need no σ and which small objects cannot pull."""
    holes = np.where(blocks.samples(usable), np.float32(0), np.float32(np.nan))
    share = (holes == 0).mean(axis=2)
    weights = share * (share >= min(0.25, share.max()))
    fit = blocks.fit(robust.medians(blocks.samples(image) + holes), weights)
    residual = image - blocks.image(fit)
    samples = blocks.samples(residual) + holes
    deviations = np.abs(samples - robust.medians(samples)[..., None])
    spreads = robust.medians(deviations)
    # A block that an object's edge cuts has two levels, and would overstate the noise.
    one_level = (deviations > _FAR * spreads[..., None]).mean(axis=2) < _MOST_FAR
    trusted = fit.weights * one_level if one_level.mean() > 1 / 2 else fit.weights
    sigma = spread_image(blocks, spreads, trusted, rounds=1)
    quiet = usable & blocks.expanded(fit.weights > 0)
    sigma *= robust.spread(robust.sample(residual / sigma, quiet)) or 1
    # Small objects are no harm to a robust σ, but one that fills the image is.
    gauge = quiet if quiet.sum() < _MOSTLY_QUIET * usable.sum() else usable
    objects = suspects(unskewed(residual / sigma, quiet) * usable, gauge)
    return _Flattened(residual, fit, sigma, objects)


def _bands(flat: _Flattened, usable: Array) -> Array | None:
    """Return the offsets of the rows plus those of the columns, or None if neither has any."""
    objects = widened(flat.objects > 0, 1).astype(np.int8) - widened(flat.objects < 0, 1)
    rows = row_offsets(flat.residual, usable, objects)
    residual = flat.residual if rows is None else flat.residual - rows
    columns = row_offsets(residual.T, usable.T, objects.T)
    if columns is None:
        return rows
    return columns.T if rows is None else rows + columns.T


def _fit_background(image: Array, exclude: Array, gaps: Array) -> _Result:
    usable, blocks = ~exclude, blocks_of(image.shape)
    flat = _rough(image, usable, blocks)
    if (bands := _bands(flat, usable)) is not None:
        # Where two overscan strips cross, their offsets do not add up.
        crossings = strips(usable, flat.objects) & strips(usable.T, flat.objects.T).T
        usable = usable & ~widened(crossings, _OBJECT_RIM) if crossings.any() else usable
        # Strong bands had hidden objects, and had bent the surface.
        image = image - bands
        flat = _rough(image, usable, blocks)
        if (bands := _bands(flat, usable)) is not None:
            image, flat = image - bands, flat._replace(residual=flat.residual - bands)
    clear = usable & ~widened(flat.objects != 0, _OBJECT_RIM)
    # Clipped means of all the pixels are more precise than medians of a few.
    reach = _CLIP * flat.sigma
    pulls, share = blocks.means(flat.residual.clip(-reach, reach), clear)
    surface = blocks.sums(image - flat.residual) / blocks.pixels
    noise = np.maximum(blocks.sums(flat.sigma) / blocks.pixels, 1e-20)
    weights = share * (share >= 0.25) * (noise.min() / noise) ** 2
    fit = flat.fit
    if weights.any():
        fit = blocks.refined(surface + pulls, weights, flat.fit._replace(errors=pulls))
    scaled = (image - blocks.image(fit)) / flat.sigma * usable
    background = clear & blocks.expanded((fit.weights > 0) | (weights == 0))
    if background.sum() < usable.sum() / 8:
        background = usable
    scale = robust.spread(robust.sample(scaled, background)) or 1.0
    scaled /= np.float32(scale)
    if gaps.any() and flat.objects.any():
        usable = usable & ~(widened(gaps, _GAP_REACH) & widened(flat.objects != 0, 1))
    even = unskewed(scaled, background) * usable
    blatant = blatant_objects(even, flat.objects, background) != 0
    if blatant.any() and (rest := background & ~widened(blatant, _OBJECT_RIM)).any():
        background = rest
    return _Result(
        images=even,
        residual=scaled,
        sigma=flat.sigma * scale,
        exclude=~usable,
        blatant=even.clip(-_MOST_BLATANT, _MOST_BLATANT) * blatant,
        background=background & usable,
    )


@dataclass(frozen=True)
class FitBackground:
    """Gives residuals with a σ of 1, and says where the plain objects and the background are."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        found = _Result(*each_image(_fit_background, batch.images, batch.exclude, batch.gaps))
        fields = found._asdict()
        return replace(batch, unit=batch.unit * fields.pop("sigma"), **fields)
