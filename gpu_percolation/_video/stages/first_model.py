"""The first background and σ, from frames that may have things moving through them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._labelling.engine import Engine
from ..._runtime.forms import forms
from ..._support import threads
from ..._support.arrays import Floats, Integers, Mask
from . import lighting
from .learning import SIGMA_PER_ERROR
from .scene import UNWATCHED, BackgroundModel, cell_grid

# Noise and leaves show in every third of the frames, and a visit seldom does.
MIN_FRAMES_FOR_THIRDS = 9
CANDIDATES = 5  # frames, whose values are tried as the most common
MAX_GAIN = 5  # A fit that needs a greater factor has gone wrong.
_CLEAR_GAIN = 4  # standard errors
_PIXELS_AT_ONCE = 8192  # of each frame, so that all stay in the cache
# At a frame every second or two, the scene can change for good within the warm-up.
_MEMORY_SECONDS = 30


def _exposures(frames: list[NDArray[Any]], points: Integers) -> tuple[Floats, float]:
    """Return each frame's gain and offset against the last, and the σ of a frame's noise."""
    last = frames[-1]
    exposures = np.tile(np.array([1, 0], np.float32), (len(frames), 1))
    scatters = []
    for index, frame in enumerate(frames[:-1]):
        light = lighting.fit_images(frame, last, points)
        if light is None:
            continue
        scatters.append(light.scatter)
        if light.significance > _CLEAR_GAIN and 1 / MAX_GAIN < light.gain < MAX_GAIN:
            exposures[index] = light.gain, light.offset
        else:
            change = frame.flat[points[0]].astype(np.float64) - last.flat[points[0]]
            exposures[index, 1] = lighting.median(change[np.isfinite(change)])
    return exposures, float(np.median(scatters or [0])) / math.sqrt(2)


def third_of(number: int, count: int) -> int:
    """Return which third of the frames one lies in. Too few frames are all in the first."""
    return 3 * number // count if count >= MIN_FRAMES_FOR_THIRDS else 0


@forms(cpu=".cpu.first_model", cuda=None)
def temporal_mode(
    frames: Floats, exposures: Floats, weights: Floats, min_reach: float, out: Floats
) -> None:
    """Write the mean and the σ of the values around each pixel's most common one.

    Unlike a median, that is right even where an animal moves about for most of the frames, since
    its values differ and the background's agree. A pixel that has no value gets NaN.
    """
    count = len(frames)
    values = (frames - exposures[:, 1, None, None]) / exposures[:, 0, None, None]
    values[np.isinf(values)] = np.nan
    thirds = np.array([third_of(number, count) for number in range(count)])
    parts = (values[thirds == third] for third in np.unique(thirds))
    quietest = np.fmin.reduce([np.fmax.reduce(part) - np.fmin.reduce(part) for part in parts])
    reach = np.fmax(quietest * np.float32(2 if thirds[-1] else 0), np.float32(min_reach))
    tried = values[[(count - 1) * i // (CANDIDATES - 1) for i in range(CANDIDATES)]]
    costs = [sum(np.fmin(abs(values - one), reach) * weights[:, None, None]) for one in tried]
    values -= (best := np.take_along_axis(tried, np.argmin(costs, axis=0)[None], axis=0)[0])
    near = abs(values) <= reach
    number = near.sum(axis=0, dtype=np.float32)
    shift = sum(np.where(near, values, np.float32(0))) / number
    out[0] = best + shift
    out[1] = sum(np.where(near, abs(values - shift), np.float32(0))) / number * SIGMA_PER_ERROR


def first_model(
    frames: list[NDArray[Any]],
    ages: NDArray[Any],
    points: Integers,
    exclude: Mask | None,
    engine: Engine,
) -> BackgroundModel:
    """Return the background and the σ of host frames, at the last one's exposure.

    Their ages are in seconds.
    """
    height, width = shape = frames[0].shape
    cells = np.zeros((5, *cell_grid(shape)), np.float32)
    background, sigma = np.empty((2, *shape), np.float32)
    model = BackgroundModel(
        background, sigma, envelope=cells[:2], excursion=cells[2:4], history=cells[4]
    )
    with np.errstate(all="ignore"):
        exposures, noise = _exposures(frames, points)
    step = 0 if frames[0].dtype.kind == "f" else 1
    min_reach = lighting.SIGMAS * noise + step
    weights = np.exp(-np.abs(ages) / _MEMORY_SECONDS).astype(np.float32)
    find_mode = temporal_mode.on(engine.backend_for(frames[0]))

    def work(rows: slice) -> None:
        values = np.stack([frame[rows] for frame in frames], dtype=np.float32)
        out = np.empty((2, *values.shape[1:]), np.float32)
        with np.errstate(all="ignore"):
            find_mode(values, exposures, weights, min_reach, out)
        model.background[rows], model.sigma[rows] = out

    threads.run_all(work, threads.spans(height, _PIXELS_AT_ONCE // width))
    unknown = ~(np.isfinite(model.background) & np.isfinite(model.sigma))
    if unknown.any():
        model.background[unknown] = 0 if unknown.all() else np.median(model.background[~unknown])
    model.sigma[unknown if exclude is None else unknown | exclude] = UNWATCHED
    return model
