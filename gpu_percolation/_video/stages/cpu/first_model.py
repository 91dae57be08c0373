"""`first_model.py` in loops that LLVM vectorises."""

import numpy as np
from numpy.typing import NDArray

from ...._runtime.cpu.jit import compiled
from ...._runtime.cpu.singles import INFINITY, NAN, ONE, ZERO, Single, greater, lesser, unmasked
from ...._support.arrays import Floats
from ..first_model import CANDIDATES, third_of
from ..learning import SIGMA_PER_ERROR


@compiled
def _reaches(values: Floats, thirds: NDArray[np.int64], min_reach: Single) -> Floats:
    pixels = values.shape[1]
    quietest = np.full(pixels, INFINITY)
    for third in range(thirds[-1] + 1 if thirds[-1] else 0):
        low, high = np.full(pixels, INFINITY), np.full(pixels, -INFINITY)
        for number in np.flatnonzero(thirds == third):
            row = values[number]
            for x in range(pixels):
                low[x] = unmasked(lesser(row[x], low[x]))
                high[x] = unmasked(greater(row[x], high[x]))
        for x in range(pixels):
            quietest[x] = (
                lesser(high[x] - low[x], quietest[x]) if high[x] >= low[x] else quietest[x]
            )
    for x in range(pixels):
        twice = quietest[x] + quietest[x]
        quietest[x] = greater(twice, min_reach) if twice < INFINITY else min_reach
    return quietest


@compiled
def _temporal_mode(
    values: Floats,
    exposures: Floats,
    weights: Floats,
    thirds: NDArray[np.int64],
    min_reach: Single,
    out: Floats,
) -> None:
    count, pixels = values.shape
    for number in range(count):
        row, gain, offset = values[number], exposures[number, 0], exposures[number, 1]
        for x in range(pixels):
            value = (row[x] - offset) / gain
            row[x] = value if abs(value) < INFINITY else NAN
    reach = _reaches(values, thirds, min_reach)
    best, least_cost = out[0], np.full(pixels, INFINITY)
    for candidate in range(CANDIDATES):
        tried, cost = (
            values[(count - 1) * candidate // (CANDIDATES - 1)],
            np.zeros(pixels, np.float32),
        )
        for number in range(count):
            row, weight = values[number], weights[number]
            for x in range(pixels):
                cost[x] += lesser(abs(row[x] - tried[x]), reach[x]) * weight
        for x in range(pixels):
            best[x] = unmasked(tried[x] if cost[x] < least_cost[x] else best[x])
            least_cost[x] = unmasked(lesser(cost[x], least_cost[x]))
    near, shift, sizes = np.zeros((3, pixels), np.float32)
    for number in range(count):
        row = values[number]
        for x in range(pixels):
            row[x] -= best[x]
            near[x] += ONE if abs(row[x]) <= reach[x] else ZERO
            shift[x] += row[x] if abs(row[x]) <= reach[x] else ZERO
    shift /= near
    for number in range(count):
        row = values[number]
        for x in range(pixels):
            sizes[x] += abs(row[x] - shift[x]) if abs(row[x]) <= reach[x] else ZERO
    for x in range(pixels):
        best[x] += shift[x]
        out[1, x] = sizes[x] / near[x] * SIGMA_PER_ERROR


def temporal_mode(
    frames: Floats, exposures: Floats, weights: Floats, min_reach: float, out: Floats
) -> None:
    """It overwrites the frames."""
    count = len(frames)
    thirds = np.array([third_of(number, count) for number in range(count)])
    values = frames.reshape(count, -1)
    _temporal_mode(values, exposures, weights, thirds, np.float32(min_reach), out.reshape(2, -1))
