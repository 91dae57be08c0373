"""Subtract the background, even out the noise, and set plain objects aside while doing so."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._inference.step import Prepared, each_image
from .._labelling.engine import Engine
from .._numerics import robust
from .._runtime.forms import SAME, forms
from .._support.arrays import Array
from .bands import row_offsets, strips
from .blocks import Blocks, block_samples, blocks_of
from .fits import Fit, refined, robust_fit
from .noise.sums import row_counts
from .noise.windows import widened
from .plain_objects import Skew, blatant_objects, suspects, unskewed
from .surface import Spread, Surface, standardised

_CLIP = 3.0  # in σ, for means that outliers must not pull
_OBJECT_RIM = 3  # pixels
_MAX_BLATANT = 10.0  # in σ
_GAP_REACH = 8  # Blur and compression smear a gap's edge so far.
_FAR, _MAX_FAR = 7.0, 0.2  # in median deviations, and the share of a block that may be so far
_MOSTLY_QUIET = 0.7


class _Flattened(NamedTuple):
    residual: Array
    fit: Fit
    surface: Surface
    spread: Spread
    even: Array  # the residual over the spread
    sigma: float  # of that
    objects: Array  # 1, -1 or 0 for each pixel


class _Result(NamedTuple):
    """One image's part of the fields of `Prepared`."""

    images: Array
    residual: Array
    noise: Spread
    exclude: Array
    blatant: Array
    has_blatant: tuple[bool, bool]
    background: Array


def _rough_spread(blocks: Blocks, residual: Array, usable: Array, weights: Array) -> Spread:
    samples = block_samples(blocks, residual, usable)
    deviations = np.abs(samples - robust.medians(samples)[..., None])
    spreads = robust.medians(deviations)
    # A block that an object's edge cuts has two levels, and would overstate the noise.
    one_level = _shares(deviations > _FAR * spreads[..., None]) < _MAX_FAR
    trusted = weights * one_level if one_level.mean() > 1 / 2 else weights
    return Spread.fitted(blocks, spreads, trusted, rounds=1)


def _shares(marks: Array) -> Array:
    """Return the share of each block's samples that are marked."""
    return row_counts(marks.reshape(-1, marks.shape[2])).reshape(marks.shape[:2]) / marks.shape[2]


def _rough(image: Array, usable: Array, blocks: Blocks) -> _Flattened:
    """Flatten by the blocks' medians, which need no σ and which small objects cannot pull."""
    samples = block_samples(blocks, image, usable)
    share = _shares(samples == samples)
    fit = robust_fit(blocks, robust.medians(samples), share * (share >= min(0.25, share.max())))
    surface = Surface.of(blocks, fit)
    residual = standardised(image, usable, surface)
    spread = _rough_spread(blocks, residual, usable, fit.weights)
    even = standardised(residual, usable, spread=spread)
    quiet = blocks.within(fit.weights > 0, usable)
    values = robust.sample(even, quiet)
    sigma, skew = robust.spread(values) or 1.0, Skew.of(values)
    # Small objects are no harm to a robust σ, but one that fills the image is.
    is_crowded = np.count_nonzero(quiet) < _MOSTLY_QUIET * np.count_nonzero(usable)
    gauge = quiet if is_crowded else usable
    if skew.matters:
        objects = suspects(unskewed(even, usable, skew), 1.0, gauge)
    else:
        objects = suspects(even, sigma, gauge)
    return _Flattened(residual, fit, surface, spread, even, sigma, objects)


def _bands(flat: _Flattened, usable: Array) -> Array | None:
    """Return the offsets of the rows plus those of the columns, or None if neither has any."""
    for_rows, for_columns = usable, usable.T
    if np.count_nonzero(flat.objects):
        objects = widened(flat.objects > 0, 1).astype(np.int8) - widened(flat.objects < 0, 1)
        for_rows = usable & ((objects == 0) | strips(usable, objects))
        for_columns = usable.T & ((objects.T == 0) | strips(usable.T, objects.T))
    rows = row_offsets(flat.residual, usable, for_rows)
    residual = flat.residual if rows is None else flat.residual - rows
    columns = row_offsets(residual.T, usable.T, for_columns)
    if columns is None:
        return rows
    return columns.T if rows is None else rows + columns.T


def _without_bands(image: Array, usable: Array, blocks: Blocks) -> tuple[Array, Array, _Flattened]:
    """Return the image less its bands, the pixels that are still usable, and a rough fit."""
    flat = _rough(image, usable, blocks)
    if (bands := _bands(flat, usable)) is None:
        return image, usable, flat
    # Where two overscan strips cross, their offsets do not add up.
    crossings = strips(usable, flat.objects) & strips(usable.T, flat.objects.T).T
    usable = usable & ~widened(crossings, _OBJECT_RIM) if crossings.any() else usable
    # Strong bands had hidden objects, and had bent the surface.
    image = image - bands
    flat = _rough(image, usable, blocks)
    if (bands := _bands(flat, usable)) is not None:
        image = image - bands
        flat = flat._replace(even=standardised(image, usable, flat.surface, flat.spread))
    return image, usable, flat


def _fine_fit(flat: _Flattened, clear: Array, blocks: Blocks) -> tuple[Surface, Array]:
    """Return the final surface, and the blocks that agree with it or have too few pixels to say.

    Clipped means of all the pixels are more precise than medians of a few.
    """
    means, share = blocks.means(flat.even, clear, _CLIP * flat.sigma)
    noise = flat.spread.at_blocks()
    pulls, weights = means * noise, share * (share >= 0.25) * (noise.min() / noise) ** 2
    if not weights.any():
        return flat.surface, weights == 0
    fit = refined(blocks, flat.surface.at_blocks + pulls, weights, flat.fit._replace(errors=pulls))
    return Surface.of(blocks, fit), (fit.weights > 0) | (weights == 0)


def _one_image(image: Array, exclude: Array, gaps: Array) -> _Result:
    blocks = blocks_of(image.shape)
    image, usable, flat = _without_bands(image, ~exclude, blocks)
    has_objects = np.count_nonzero(flat.objects) > 0
    clear = usable & ~widened(flat.objects != 0, _OBJECT_RIM) if has_objects else usable
    surface, agreeing = _fine_fit(flat, clear, blocks)
    background = blocks.within(agreeing, clear)
    if np.count_nonzero(background) < np.count_nonzero(usable) / 8:
        background = usable
    if has_objects and gaps.any():
        usable = usable & ~(widened(gaps, _GAP_REACH) & widened(flat.objects != 0, 1))
        background = background & usable
    scaled = standardised(image, usable, surface, flat.spread)
    values = robust.sample(scaled, background)
    sigma, skew = robust.spread(values) or 1.0, Skew.of(values)
    even = unskewed(scaled, usable, skew) if skew.matters else scaled
    scaled *= np.float32(1 / sigma)
    blatant = blatant_objects(even, flat.objects, background)
    scores = np.broadcast_to(np.float32(0), image.shape)
    has_blatant = (False, False)
    if blatant.any():
        scores = np.zeros(image.shape, np.float32)
        scores[blatant] = heights = even[blatant].clip(-_MAX_BLATANT, _MAX_BLATANT)
        has_blatant = heights.max() > 0, heights.min() < 0
        if (rest := background & ~widened(blatant, _OBJECT_RIM)).any():
            background = rest
    return _Result(
        images=even,
        residual=scaled,
        noise=replace(flat.spread, factor=flat.spread.factor * sigma),
        exclude=~usable,
        blatant=scores,
        has_blatant=has_blatant,
        background=background,
    )


@forms(cpu=SAME, cuda=".background_cuda")
def fit_background(batch: Prepared, engine: Engine) -> Prepared:
    found = each_image(engine, _one_image, batch.images, batch.exclude, batch.gaps)
    return replace(batch, **dict(zip(_Result._fields, found, strict=True)))


@dataclass(frozen=True)
class FitBackground:
    """Gives residuals with a σ of 1, and says where the plain objects and the background are."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        return fit_background.on(engine.backend_for(batch.images))(batch, engine)
