"""Remove a smooth background and row or column banding."""

from dataclasses import dataclass, replace

import numpy as np

from .._backends import Batch
from .._clusters.engine import Engine
from .._noise.pixels import as_floats, per_image
from .._noise.ranks import dither
from .._support.arrays import Array, beside, namespace, to_host
from .mesh import Mesh, smoothed
from .step import Prepared

_LEAST_BAND = 16  # A shorter row's median would take too much of an object with it.
_BAND_ERRORS = 2.5  # Chance moves the rows' excess by about 1 / √rows, and seldom by so many.
_DEAD_LINE = 1.8  # of the 2 reaches that a clipped mean shows when all its pixels are clipped


def _medians(pieces: Array, engine: Engine) -> Array:
    """Return the median of each piece, or NaN where too little of it is usable."""
    ranked = engine.rank(Batch(pieces), 0.5)
    enough = (ranked.usable >= max(4, pieces[0].size // 8)) & np.isfinite(ranked.value)
    return np.where(enough, ranked.value, np.nan)


def _clipped_means(values: Array, reach: Array, axes: tuple[int, ...]) -> Array:
    """Take one step from zero towards Huber's mean, which is more precise than a median."""
    xp, most = namespace(values), np.prod([values.shape[axis] for axis in axes])
    pull = xp.nansum(xp.clip(values, -reach, reach), axis=axes, keepdims=True)
    return pull / xp.maximum((abs(values) <= reach).sum(axis=axes, keepdims=True), most / 2)


def _reach(images: Array, engine: Engine) -> Array:
    return per_image(2 * np.nan_to_num(_medians(abs(images), engine)), images)


def _has_banded_rows(images: Array, reach: Array) -> Array:
    """Tell for each image whether its rows' offsets exceed their noise.

    Removing bands takes part of any object too, so it is done only where there are some. Even and
    odd columns share the bands but not the noise, and an object changes only a few differences.
    """
    count, height, width = images.shape
    banded = np.zeros(count, bool)
    if width < _LEAST_BAND or height < _LEAST_BAND // 2:
        return banded
    even, odd = (to_host(_clipped_means(images[..., i::2], reach, (2,)))[..., 0] for i in (0, 1))
    # A dead line or an overscan strip is rare among the rows, but far off along all its length.
    banded |= (np.minimum(abs(even), abs(odd)) > _DEAD_LINE * to_host(reach)[:, 0]).any(axis=1)
    for lag in (1, 5):
        shared, own = (abs(rows[:, lag:] - rows[:, :-lag]) for rows in (even + odd, even - odd))
        most = 2 * own.mean(axis=1, keepdims=True)
        excess = np.minimum(shared, most).mean(axis=1) / np.minimum(own, most).mean(axis=1)
        banded |= excess > 1 + _BAND_ERRORS / np.sqrt(height)
    return banded


def _remove_background(images: Array, engine: Engine) -> Array:
    """Subtract the background from float images in place, and return gains that even them out.

    Medians give a first fit that objects cannot pull, and clipped means then make it precise.
    """
    mesh = Mesh(images)
    mesh.refine(images, _medians(mesh.blocks(images), engine))
    banded_views, reach = [], _reach(images, engine)
    for view in (images, images.swapaxes(1, 2)):
        banded = _has_banded_rows(view, reach)
        if banded.any():
            medians = np.nan_to_num(_medians(view.reshape(-1, 1, view.shape[2]), engine))
            view -= beside(medians.reshape(len(view), -1, 1) * banded[:, None, None], images)
            banded_views.append((view, per_image(banded, images)))
            reach = _reach(images, engine)
    if banded_views:  # Strong bands had hidden some of the smooth part.
        mesh.refine(images, _medians(mesh.blocks(images), engine))
        reach = _reach(images, engine)
    spreads = _medians(mesh.blocks(abs(images)), engine)
    pulls = _clipped_means(
        mesh.blocks(images), reach.repeat(mesh.down * mesh.across, axis=0), (1, 2)
    )
    mesh.refine(images, np.where(np.isnan(spreads), np.nan, to_host(pulls).ravel()))
    for view, banded in banded_views:
        view -= _clipped_means(view, reach, (2,)) * banded
    # Shot noise is wider where the background is brighter.
    widths = np.log(mesh.arrange(spreads) / to_host(reach) * 2)
    return mesh.image(np.exp(-smoothed(widths, degrees=(1, 2, 6), local=False).clip(-2, 2)))


@dataclass(frozen=True)
class Flatten:
    """Gives the images less their background, with NaN where they are excluded."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        images = as_floats(batch)
        centre = engine.rank(replace(batch, dark=False), 0.5)
        middle = np.nan_to_num(centre.value.astype(images.dtype), posinf=0, neginf=0)
        images -= per_image(middle, images)
        # A smooth surface under quantised pixels would make some places blacker than others.
        tied = centre.reached - centre.beyond > 1 + centre.usable / 500
        if tied.any():
            distance = abs(images)
            nearest = namespace(images).where(distance > 0, distance, np.inf).min(axis=(1, 2))
            step = np.nan_to_num(to_host(nearest), posinf=0) * tied
            images += (dither(images, [centre]) - 0.5) * per_image(step, images)
        with np.errstate(all="ignore"):
            gains = _remove_background(images, engine)
            images *= gains
            unit = namespace(gains).reciprocal(gains, out=gains)
        return replace(batch, images=images, exclude=None, residual=images, unit=unit)
