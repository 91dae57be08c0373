"""The first background and spread, from frames that may have things moving through them."""

import numpy as np

from ..._backends.protocol import Scene
from ..._support import threads
from ..._support.arrays import Array
from . import lighting

FRAMES = 25
NO_LIMIT = 1e30


def _median_of_five(a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    low, high = np.fmax(np.fmin(a, b), np.fmin(c, d)), np.fmin(np.fmax(a, b), np.fmax(c, d))
    return np.fmax(np.fmin(low, high), np.fmin(np.fmax(low, high), e))


def _near_median(frames: Array) -> Array:
    """A median of five medians, each spread over time: far quicker than sorting each pixel."""
    picked = frames[np.arange(25) * len(frames) // 25].reshape(5, 5, *frames.shape[1:])
    return _median_of_five(*_median_of_five(*picked))


def _exposures(frames: list[Array], points: tuple[Array, Array]) -> Array:
    """Return each frame's gain and offset against the last, where they clearly differ."""
    last, (y, x) = frames[-1], points
    base = last[y, x].astype(np.float64)
    beside = last[y, np.abs(x - 1) % last.shape[1]].astype(np.float64)
    exposures = np.tile([1.0, 0.0], (len(frames), 1))
    for index, frame in enumerate(frames[:-1]):
        good = np.isfinite(base + beside + frame[y, x])
        if good.any():
            light = lighting.fit(
                frame[y, x][good].astype(np.float64), base[good], beside[good], 1.0
            )
            if light.significance > 4 and 0.2 < light.gain < 5:
                exposures[index] = light.gain, light.offset
            else:
                exposures[index, 1] = lighting.median((frame[y, x] - base)[good])
    return exposures.astype(np.float32)


def first_scene(frames: list[Array], points: tuple[Array, Array]) -> Scene:
    """Return the clipped mean and the spread of host frames, at the last one's exposure."""
    scene = Scene(*np.empty((2, *frames[0].shape), np.float32))
    gains, offsets = _exposures(frames, points).T[..., None, None]

    def work(rows: slice) -> None:
        with np.errstate(all="ignore"):
            values = (np.stack([frame[rows] for frame in frames]) - offsets) / gains
            centre = _near_median(values)
            values -= centre
            reach = 4 * _near_median(np.abs(values))
            usable = np.maximum(1, (values == values).sum(axis=0))
            values = np.nan_to_num(np.clip(values, -reach, reach), copy=False)
            scene.background[rows] = centre + values.sum(axis=0) / usable
            scene.spread[rows] = 1.25 * np.abs(values).sum(axis=0) / usable

    height, width = frames[0].shape
    threads.run_all(work, threads.spans(height, 8192 // width))
    # A pixel that never had a value has no limit, so it is never marked.
    unknown = ~np.isfinite(scene.background + scene.spread)
    scene.background[unknown] = np.median(scene.background[~unknown]) if not unknown.all() else 0
    scene.spread[unknown] = NO_LIMIT
    return scene
