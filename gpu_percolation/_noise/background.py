"""Remove a smooth background and row or column banding.

Medians come from the backend, so the pixels stay where they are. Only the small mesh of block
medians is smoothed on the host.
"""

from dataclasses import replace

import numpy as np

from .._backends import Batch
from .._clusters.stack import Engine
from .._support.arrays import Array, beside, namespace, to_host
from . import ranks

_LEAST_BLOCK, _MOST_BLOCK, _BLOCKS_A_SIDE = 8, 64, 8
_LEAST_LOCAL_BLOCK = 16  # Following smaller blocks would remove ordinary objects.
_LEAST_BAND = 16  # A shorter row's median would take too much of an object with it.
_DEGREE = 4


def as_floats(batch: Batch) -> Array:
    """Return a floating copy that holds every value exactly enough, with NaN where excluded."""
    dtype = batch.images.dtype
    floats = batch.images.astype(np.float32 if dtype.itemsize < 4 or dtype.char == "f" else np.float64, order="C")
    if batch.exclude is None:
        return floats
    return namespace(floats).where(beside(batch.exclude, floats), floats.dtype.type("nan"), floats)


def _medians(pieces: Array, engine: Engine) -> Array:
    """Return the median of each piece, or NaN where too little of it is usable."""
    ranked = engine.rank(Batch(pieces), 0.5)
    enough = (ranked.usable >= max(4, pieces[0].size // 8)) & np.isfinite(ranked.value)
    return np.where(enough, ranked.value, np.nan)


def _robust_surfaces(meshes: Array) -> Array:
    """Fit a polynomial to each mesh by about least absolute deviations, which objects hardly move."""
    legendre = np.polynomial.legendre.legvander
    y, x = (legendre(np.linspace(-1, 1, n), min(_DEGREE, n // 2)) for n in meshes.shape[1:])
    pairs = [(i, j) for i in range(y.shape[1]) for j in range(x.shape[1]) if i + j <= _DEGREE]
    terms = np.stack([np.outer(y[:, i], x[:, j]).ravel() for i, j in pairs], axis=1)
    known = np.isfinite(meshes).reshape(len(meshes), -1)
    values, weights = np.nan_to_num(meshes).reshape(known.shape), known.astype(float)
    middle = known.sum(axis=1, keepdims=True) // 2
    for _ in range(8):
        weighted = terms.T * weights[:, None, :]
        normal = weighted @ terms + 1e-9 * np.eye(len(pairs))
        surfaces = np.linalg.solve(normal, weighted @ values[..., None])[..., 0] @ terms.T
        error = np.where(known, np.abs(values - surfaces), 1e300)
        usual = np.take_along_axis(np.sort(error, axis=1), middle, axis=1) + 1e-300
        weights = known / np.maximum(error / (2 * usual), 1)
    return surfaces.reshape(meshes.shape)


def _smooth(meshes: Array, local: bool) -> Array:
    """The polynomial takes the curvature, and a 3×3 median of the rest leaves objects out."""
    surfaces = _robust_surfaces(meshes)
    if not local:
        return surfaces
    rest = np.pad(np.nan_to_num(meshes - surfaces), ((0, 0), (1, 1), (1, 1)), mode="symmetric")
    windows = np.lib.stride_tricks.sliding_window_view(rest, (3, 3), axis=(1, 2))
    return surfaces + np.median(windows, axis=(3, 4))


def _interpolation(centres: Array, places: Array) -> Array:
    """Return the matrix that takes values at `centres` to a spline's values at `places`."""
    from scipy.interpolate import make_interp_spline

    if len(centres) == 1:
        return np.ones((len(places), 1))
    return make_interp_spline(centres, np.eye(len(centres)), min(3, len(centres) - 1))(places)


def _remove_smooth(images: Array, engine: Engine) -> None:
    count, height, width = images.shape
    block = int(np.clip(min(height, width) // _BLOCKS_A_SIDE, _LEAST_BLOCK, _MOST_BLOCK))
    down, across = (max(1, min(side // block, 256)) for side in (height, width))
    tall, wide = height // down, width // across
    top, left = height % down // 2, width % across // 2
    blocks = images[:, top : top + down * tall, left : left + across * wide]
    blocks = blocks.reshape(count, down, tall, across, wide).swapaxes(2, 3).reshape(-1, tall, wide)
    meshes = _medians(blocks, engine).reshape(count, down, across).astype(np.float64)
    centres_y = top + (np.arange(down) + 0.5) * tall - 0.5
    centres_x = left + (np.arange(across) + 0.5) * wide - 0.5
    # The spline is evaluated on every eighth row, and is close enough to linear between them.
    rows = _interpolation(centres_y, np.arange(0, height + 8, 8)) @ _smooth(meshes, block >= _LEAST_LOCAL_BLOCK)
    rows = beside((rows @ _interpolation(centres_x, np.arange(width)).T).astype(images.dtype), images)
    slopes = (rows[:, 1:] - rows[:, :-1]) / 8
    for offset in range(min(8, height)):
        part = images[:, offset::8]
        part -= rows[:, : part.shape[1]] + slopes[:, : part.shape[1]] * offset


def _remove_bands(images: Array, engine: Engine) -> None:
    count, height, width = images.shape
    if width >= _LEAST_BAND and height > 1:
        medians = np.nan_to_num(_medians(images.reshape(-1, 1, width), engine))
        images -= beside(medians.reshape(count, height, 1), images)


def _polish_bands(images: Array, engine: Engine) -> None:
    """Take one step towards a clipped mean. A median's own error would print stripes."""
    xp = namespace(images)
    reach = ranks.per_image(2 * np.nan_to_num(_medians(abs(images), engine)), images)
    for axis in (2, 1):
        if images.shape[axis] >= _LEAST_BAND and images.shape[3 - axis] > 1:
            within = (abs(images) <= reach).sum(axis=axis, keepdims=True)
            pull = xp.nansum(xp.clip(images, -reach, reach), axis=axis, keepdims=True)
            images -= pull / xp.maximum(within, images.shape[axis] / 2)


def flattened(batch: Batch, engine: Engine) -> Batch:
    """Return the images less their background, with NaN where they are excluded."""
    images = as_floats(batch)
    centre = engine.rank(replace(batch, dark=False), 0.5)
    middle = np.nan_to_num(centre.value.astype(images.dtype), posinf=0, neginf=0)
    images -= ranks.per_image(middle, images)
    # A smooth surface under quantised pixels would make some places blacker than others.
    tied = centre.reached - centre.beyond > 1 + centre.usable / 500
    if tied.any():
        distance = abs(images)
        nearest = namespace(images).where(distance > 0, distance, np.inf).min(axis=(1, 2))
        step = np.nan_to_num(to_host(nearest), posinf=0) * tied
        images += (ranks.dither(images, [centre]) - 0.5) * ranks.per_image(step, images)
    with np.errstate(invalid="ignore", over="ignore"):
        _remove_smooth(images, engine)
        _remove_bands(images, engine)
        _remove_bands(images.swapaxes(1, 2), engine)
        _remove_smooth(images, engine)  # A steep slope or strong bands hid some of it before.
        _polish_bands(images, engine)
    return replace(batch, images=images, exclude=None)
