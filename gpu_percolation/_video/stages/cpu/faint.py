"""`faint.py` in compiled loops. The few peaks are left to the definition."""

import numpy as np
from numpy.typing import NDArray

from ...._runtime.cpu.jit import compiled, inlined
from ...._runtime.cpu.singles import ZERO, Single, greater, lesser
from ...._support.arrays import Array, Floats
from ..faint import (
    MIN_SIGMA,
    NEGLIGIBLE,
    NOTABLE,
    PATCH,
    SCORE_LEVELS,
    SURROUNDINGS,
    Patches,
    Rates,
    peaks_of,
)
from ..learning import FREE, rules_of

_MIN_VARIANCE = MIN_SIGMA**2
_MAX_SQUARE, _SCORE_LEVELS = np.float32(NOTABLE**2), np.float32(SCORE_LEVELS)


@compiled
def _window_sums(cells: NDArray[np.int32], reach: int) -> NDArray[np.int32]:
    down, across = cells.shape
    sums = np.empty((down, across), np.int32)
    padded = np.zeros(across + 2 * reach + 1, np.int32)
    columns = padded[reach + 1 :]  # the sums of the window's rows
    for y in range(-reach, down):
        for x in range(across if y + reach < down else 0):
            columns[x] += cells[y + reach, x]
        for x in range(across if y > reach else 0):
            columns[x] -= cells[y - reach - 1, x]
        total = columns[:reach].sum()
        for x in range(across if y >= 0 else 0):
            total += columns[x + reach] - padded[x]
            sums[y, x] = total
    return sums


@compiled
def contrasts(errors: NDArray[np.int32]) -> Floats:
    sums, counts = errors[0], errors[1]
    inner, in_inner = _window_sums(sums, PATCH).ravel(), _window_sums(counts, PATCH).ravel()
    whole = _window_sums(sums, SURROUNDINGS).ravel()
    in_whole = _window_sums(counts, SURROUNDINGS).ravel()
    own = counts.ravel()
    out = np.empty(len(own), np.float32)
    for cell in range(len(own)):
        in_outer = in_whole[cell] - in_inner[cell]
        contrast = inner[cell] / in_inner[cell] - (whole[cell] - inner[cell]) / in_outer
        out[cell] = contrast if (own[cell] > 0) & (in_outer > 0) else 0
    return out.reshape(sums.shape)


@inlined
def _flushed(value: Single) -> Single:
    return value if abs(value) > NEGLIGIBLE else ZERO


@compiled
def _scores(
    now: Floats,
    contrast: Floats,
    recent: Floats,
    history: Floats,
    rates: Floats,
    recent_rate: Single,
) -> NDArray[np.int32]:
    scores = np.empty(len(now), np.int32)
    for cell in range(len(now)):
        old = history[cell]
        square = lesser(contrast[cell] * contrast[cell], (old + _MIN_VARIANCE) * _MAX_SQUARE)
        history[cell] = learnt = _flushed(old + (square - old) * rates[cell])
        new = now[cell] - recent[cell]
        contrast[cell] = lesser(greater(new, lesser(now[cell], ZERO)), greater(now[cell], ZERO))
        recent[cell] = _flushed(recent[cell] + new * recent_rate)
        scores[cell] = abs(contrast[cell]) / np.sqrt(learnt + _MIN_VARIANCE) * _SCORE_LEVELS
    return scores


def find_peaks(
    errors: NDArray[np.int32], patches: Patches, rates: Rates, boxes: NDArray[np.int32]
) -> Array:
    grid = patches.history.shape
    by_cell = (rules_of(boxes, grid) == FREE) * np.float32(rates.history)
    now, contrast, recent, history = (
        cells.reshape(-1) for cells in (contrasts(errors), *patches[:3])
    )
    scores = _scores(now, contrast, recent, history, by_cell.ravel(), np.float32(rates.recent))
    return peaks_of(scores.reshape(grid), patches.contrast)
