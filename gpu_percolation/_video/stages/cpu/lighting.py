"""`lighting.py` in one compiled call, since its fifty small steps cost more than its work."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...._numerics.cpu.robust import nth_in_room
from ...._numerics.robust import MAD_TO_SIGMA
from ...._runtime.cpu.jit import compiled
from ...._support.arrays import Array, Floats
from ..lighting import (
    INLIER_REACH,
    MIN_TEXTURE,
    PARTS,
    POINTS_FOR_A_MOVED,
    QUIET_PART,
    SIGMAS,
    Fit,
    Sample,
    Summary,
    light_of,
)
from ..scene import UNWATCHED, BackgroundModel

_UNWATCHED = np.float32(UNWATCHED)
_PADDING = 16  # that a selection needs


@compiled
def _nth(values: Floats, index: int) -> float:
    return nth_in_room(values, index, np.empty(len(values) + _PADDING, np.float32))


@compiled
def _median(values: Floats) -> float:
    return _nth(values.astype(np.float32), len(values) // 2)


@compiled
def _robust_sigma(values: Floats) -> float:
    rounded = values.astype(np.float32)
    middle = len(values) // 2
    return MAD_TO_SIGMA * _nth(np.abs(rounded - np.float32(_nth(rounded, middle))), middle)


@compiled
def _refined(seen: Floats, known: Floats, to_device_of: Floats, gain: float, offset: float) -> Fit:
    error = np.abs(seen - gain * known - offset)
    scatter = MAD_TO_SIGMA * _median(error)
    count = centre = mean = level = moved = texture = squares = 0.0
    for i in range(len(seen)):
        error[i] = np.float32(error[i]) <= np.float32(INLIER_REACH * scatter)  # now its weight
        count += error[i]
        centre += error[i] * to_device_of[i]
        mean += error[i] * seen[i]
        level += error[i] * known[i]
    for i in range(len(seen)):
        instrument = error[i] * (to_device_of[i] - centre / count)
        moved += instrument * (seen[i] - known[i])
        texture += instrument * known[i]
        squares += instrument * instrument
    textured = texture > MIN_TEXTURE * scatter**2 * count
    gain = 1 + moved / texture if textured else 1.0
    significance = abs(moved) / (math.sqrt(squares) * scatter + 1e-30) if textured else 0.0
    return Fit(gain, mean / count - gain * (level / count), scatter, min(significance, 1e9))


@compiled
def _fit(seen: Floats, known: Floats, to_device_of: Floats, last_gain: float) -> Fit:
    level = _median(known)
    gain, least = 1.0, np.inf
    for guess in (1.0, last_gain, _median(seen) / level if level else 1.0):
        sigma = _robust_sigma(seen - guess * known)
        if sigma < least:
            gain, least = guess, sigma
    first = _refined(seen, known, to_device_of, gain, _median(seen - gain * known))
    gain, offset, _, significance = _refined(seen, known, to_device_of, first.gain, first.offset)
    scatter = MAD_TO_SIGMA * _median(np.abs(seen - gain * known - offset))
    return Fit(gain, offset, scatter, significance)


@compiled
def _correlation(values: Floats, known: Floats, count: int, fit: Fit, reach: float) -> float:
    shared = squares = 0.0
    errors = np.empty(3)
    for i in range(count):
        for row in range(3):
            error = values[row, i] - fit.gain * known[row, i] - fit.offset
            errors[row] = min(max(error, -reach), reach) if error == error else 0
        shared += errors[0] * (errors[1] + errors[2])
        squares += errors[0] * errors[0]
    return shared / (2 * squares + 1e-300)


@compiled
def _summarise(
    values: Floats, known: Floats, sigmas: Floats, last: Floats, contrast: float, last_gain: float
) -> Summary | None:
    """The first three are the sample's. Their good points are moved to the front."""
    changes = np.zeros(len(last), np.float32)
    of_good = np.empty(len(last))
    count = 0
    for i in range(len(last)):
        value = values[0, i]
        if math.isfinite(value) and sigmas[i] < _UNWATCHED:
            of_good[count] = changes[i] = value - last[i] if math.isfinite(last[i]) else 0
            for row in range(3):
                values[row, count], known[row, count] = values[row, i], known[row, i]
            sigmas[count] = sigmas[i]
            count += 1
        last[i] = value
    if not count:
        return None
    seen, own = values[0, :count], known[0, :count]
    fit = _fit(seen, own, (known[1, :count] + known[2, :count]) / 2, last_gain)
    usual = _nth(sigmas[:count], count // 2)
    limit = np.float32(max(contrast / 2, SIGMAS * usual))
    each = len(last) // PARTS
    steady = 0
    for part in range(PARTS):
        moved = 0
        for i in range(part * each, (part + 1) * each):
            moved += abs(changes[i]) > limit
        steady += POINTS_FOR_A_MOVED * moved <= each
    return Summary(
        fit,
        count,
        seen.min(),
        seen.max(),
        _robust_sigma(seen),
        own.mean(),
        _robust_sigma(of_good[:count]),
        steady,
        _nth(sigmas[:count], count // QUIET_PART),
        usual,
        _correlation(values, known, count, fit, SIGMAS * usual),
    )


def measure_light(
    frame: NDArray[Any],
    model: BackgroundModel,
    sample: Sample,
    contrast: float,
    last_gain: float,
    flat: bool,
) -> Array:
    values, known = (
        one.take(sample.points).astype(np.float64) for one in (frame, model.background)
    )
    sigmas = model.sigma.take(sample.points[0])
    summary = _summarise(values, known, sigmas, sample.last, float(contrast), float(last_gain))
    return light_of(summary, contrast, flat)
