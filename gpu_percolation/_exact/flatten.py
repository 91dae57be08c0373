"""Remove a smooth background and row or column banding, and even out the noise.

Medians of a few samples give a first fit that objects cannot pull. Clipped means of all the pixels
then make it precise.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._inference.step import Prepared
from .._labelling.engine import Engine
from .._numerics.dither import CHANCE_BITS, chances, scrambled
from .._numerics.pixels import as_floats
from .._runtime.batch import Batch
from .._runtime.forms import forms
from .._support.arrays import Array, Floats
from .mesh import MAX_DEGREE, SAMPLES, Mesh, mesh_for, sample_places

MIN_BAND = 16  # A shorter row's median would take too much of an object with it.
BAND_Z_LIMIT = 2.5  # Chance moves the rows' excess by about 1 / √rows, and seldom by so many.
BAND_LAGS = (1, 5)
DEAD_LINE = 1.8  # of the 2 reaches that a clipped mean shows when all its pixels are clipped
MIN_SAMPLES = 4  # usable ones, for a median
PIXELS_FOR_A_USABLE = 8  # A block is known if at least one pixel in so many is usable.
REACH = 2  # in median deviations: 1.35σ of Gaussian noise, which is Huber's choice
PIXELS_FOR_A_TIE = 500  # Fewer ties than one in so many pixels do no harm.
SPREAD_CLIP = 3.0  # in median deviations
SPREAD_DEGREE = 6
MAX_LOG_GAIN = 2.0
SALT_FACTOR = 65599
_MAX_POOLED = 8192


def pooling_step(mesh: Mesh) -> int:
    """Return the step through all blocks' samples, for a median of the whole image."""
    return 1 + 2 * (mesh.shape[0] * mesh.shape[1] * SAMPLES // _MAX_POOLED)


def _medians(samples: Floats, least: int = MIN_SAMPLES) -> Floats:
    """Return upper medians along the last axis, or NaN where too few samples are usable."""
    count = (samples == samples).sum(axis=-1, keepdims=True)
    middle = np.take_along_axis(np.sort(samples, axis=-1), count // 2, axis=-1)
    return np.where((count >= least) & np.isfinite(middle), middle, np.nan)[..., 0]


def _pooled(image: Floats, mesh: Mesh) -> Array:
    return mesh.samples(image).ravel()[:: pooling_step(mesh)]


def _reach(residual: Floats, mesh: Mesh) -> float:
    """Return where means are clipped."""
    return REACH * float(np.nan_to_num(_medians(abs(_pooled(residual, mesh)), least=1)))


def _clipped_means(values: Floats, reach: float) -> Array:
    """Take one step from zero towards Huber's mean of each row of values."""
    pull = np.nansum(values.clip(-reach, reach), axis=-1)
    return pull / np.maximum((abs(values) <= reach).sum(axis=-1), values.shape[-1] / 2)


def _centred(image: Floats, mesh: Mesh) -> Array:
    """Subtract the median. If pixels are rounded, add random numbers as wide as the rounding.

    A smooth surface under rounded pixels would make some places blacker than others.
    """
    pooled = _pooled(image, mesh)
    centre = np.nan_to_num(_medians(pooled, least=1))
    below, equal = np.count_nonzero(pooled < centre), np.count_nonzero(pooled == centre)
    centred = image - centre
    if PIXELS_FOR_A_TIE * (equal - 1) <= np.count_nonzero(pooled == pooled):
        return centred
    for distances in (abs(pooled - centre), abs(centred)):  # Rare counts may all miss the sample.
        step = distances.min(initial=np.inf, where=distances > 0)
        if step < np.inf:
            salt = scrambled(np.array([below + SALT_FACTOR * equal], np.uint32))
            uniform = chances(image.shape, salt).astype(image.dtype) / 2**CHANCE_BITS
            return centred + (uniform - 0.5) * step
    return centred


def _has_banded_rows(residual: Floats, reach: float) -> bool:
    """Tell whether the rows' offsets exceed their noise.

    Removing bands takes part of any object too, so it is done only where there are some. Even and
    odd columns share the bands but not the noise, and an object changes only a few differences.
    """
    height, width = residual.shape
    if width < MIN_BAND or height < MIN_BAND // 2:
        return False
    even, odd = (_clipped_means(residual[:, first::2], reach) for first in (0, 1))
    # A dead line or an overscan strip is rare among the rows, but far off along all its length.
    banded = (np.minimum(abs(even), abs(odd)) > DEAD_LINE * reach).any()
    for lag in BAND_LAGS:
        shared, own = (abs(rows[lag:] - rows[:-lag]) for rows in (even + odd, even - odd))
        most = 2 * own.mean()
        excess = np.minimum(shared, most).sum() / np.minimum(own, most).sum()
        banded |= excess > 1 + BAND_Z_LIMIT / np.sqrt(height)
    return bool(banded)


class _Background:
    """An image, from which more and more of its background is taken."""

    def __init__(self, image: Floats, mesh: Mesh) -> None:
        self.residual, self.mesh = image.astype(np.float64), mesh
        self.surface = np.zeros(mesh.shape)

    def refit(self, remaining: Floats) -> None:
        """Fit the surface afresh, given what each block still holds."""
        surface = self.mesh.smoothed(self.surface + remaining, MAX_DEGREE, self.mesh.local)
        self.residual -= self.mesh.image(surface - self.surface)
        self.surface = surface

    def refit_to_medians(self) -> None:
        self.refit(_medians(self.mesh.samples(self.residual)))


def _spreads(residual: Floats, mesh: Mesh, reach: float) -> Floats:
    """Return each block's clipped mean deviation, or NaN where too little of it is usable."""
    rough = _medians(abs(mesh.samples(residual)))
    limit = SPREAD_CLIP * np.where(np.isnan(rough), reach / REACH, rough)
    blocks = mesh.blocks(residual)
    usable = (blocks == blocks).sum(axis=-1)
    means = np.nansum(np.minimum(abs(blocks), limit[..., None]), axis=-1) / usable
    enough = usable >= max(MIN_SAMPLES, blocks.shape[-1] // PIXELS_FOR_A_USABLE)
    return np.where(enough, means, np.nan)


def _flatten_image(image: Floats, mesh: Mesh) -> tuple[Floats, Floats]:
    background = _Background(_centred(image, mesh), mesh)
    for _ in range(2):  # On a steep slope, the first medians are only as good as their places.
        background.refit_to_medians()
    residual, banded_views = background.residual, []
    reach = _reach(residual, mesh)
    for view in (residual, residual.T):
        if _has_banded_rows(view, reach):
            view -= np.nan_to_num(_medians(view[:, sample_places(view.shape[1])]))[:, None]
            view -= _clipped_means(view, reach)[:, None]
            banded_views.append(view)
            reach = _reach(residual, mesh)
    if banded_views:  # Strong bands had hidden some of the smooth part.
        background.refit_to_medians()
        reach = _reach(residual, mesh)
    spreads = _spreads(residual, mesh, reach)
    background.refit(
        np.where(np.isnan(spreads), np.nan, _clipped_means(mesh.blocks(residual), reach))
    )
    for view, offsets in [(view, _clipped_means(view, reach)) for view in banded_views]:
        view -= offsets[:, None]
    # Shot noise is wider where the background is brighter.
    widths = mesh.smoothed(np.log(REACH * spreads / reach), SPREAD_DEGREE, local=False)
    gains = mesh.image(np.exp(-widths.clip(-MAX_LOG_GAIN, MAX_LOG_GAIN)))
    return residual * gains, 1 / gains


@forms(cpu=".cpu.flatten", cuda=".cuda")
def flatten(batch: Batch, mesh: Mesh) -> tuple[Floats, Floats]:
    """Return the evened residuals, with NaN where excluded, and what 1 in them is worth."""
    residuals = as_floats(batch)
    units = np.empty_like(residuals)
    with np.errstate(all="ignore"):
        for residual, unit in zip(residuals, units, strict=True):
            residual[:], unit[:] = _flatten_image(residual, mesh)
    return residuals, units


@dataclass(frozen=True)
class Flatten:
    """Gives the images less their background, with NaN where they are excluded."""

    # A captured graph reads a mesh's tables, and keeps only its detector alive.
    _meshes: dict[tuple[int, int], Mesh] = field(default_factory=dict, compare=False, repr=False)

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        shape = batch.images.shape[1:]
        mesh = self._meshes.get(shape) or self._meshes.setdefault(shape, mesh_for(*shape))
        images, unit = flatten.on(engine.backend_for(batch.images))(batch, mesh)
        return replace(batch, images=images, exclude=None, residual=images, unit=unit)
