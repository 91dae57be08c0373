"""`learning.py` in loops that LLVM vectorises."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...._runtime.cpu.jit import Pointer, advance, compiled, helper, raw
from ...._runtime.cpu.singles import HALF, INFINITY, ZERO, Single, greater, lesser, unmasked
from ...._support import threads
from ...._support.arrays import Floats
from ..comparing import CHANGED, Comparison
from ..learning import (
    DECAY,
    DYNAMIC,
    FREE,
    GROWTH,
    MARGIN,
    PASSED,
    ROW_STEP,
    SIGMA_PER_ERROR,
    SOLID_GROWTH,
    SOLID_LEVEL,
    BackgroundUpdate,
    rules_of,
)
from ..lighting import Light
from ..scene import UNWATCHED, BackgroundModel, Scale, cell_side

_UNWATCHED = np.float32(UNWATCHED)


@helper
def _learn_row(
    pixels: Pointer,
    known: Pointer,
    sigma: Pointer,
    change_mask: Pointer,
    rules: Pointer,
    width: int,
    light: Light,
    rate: Single,
    min_sigma: Single,
) -> None:
    for x in range(width):
        value, old, old_sigma = np.float32(pixels[x]), known[x], sigma[x]
        rule, mark = rules[x], change_mask[x]
        expected = lesser(old * light.gain + light.offset, greater(old, light.brightest))
        expected = greater(expected, lesser(old, light.darkest))
        usable = (old_sigma < _UNWATCHED) & (abs(value) < INFINITY)
        error = value - expected if usable else ZERO
        limit = greater(old_sigma * light.sigmas, light.contrast)
        error = lesser(greater(error, -limit), limit) if mark >= CHANGED else error
        plain = (mark < CHANGED) & (abs(error) <= limit * HALF)
        beside_object = error * HALF if plain else ZERO
        known[x] = old + (expected - old + (error if rule == FREE else beside_object)) * rate
        wider = old_sigma + (abs(error) * SIGMA_PER_ERROR - old_sigma) * rate
        sigma[x] = unmasked(greater(wider, min_sigma) if usable & (rule == FREE) else old_sigma)


@compiled
def _learn_rows(
    frame: NDArray[Any],
    model: BackgroundModel,
    change_mask: NDArray[np.uint8],
    rules: NDArray[np.uint8],
    side: int,
    rows: tuple[int, int],
    light: Light,
    rates: tuple[Single, Single],
) -> None:
    """`rules` has a row for each row of cells, and a column for each pixel."""
    width = frame.shape[1]
    for y in range(rows[0], rows[1], ROW_STEP):
        at = y * width
        known, sigma = advance(raw(model.background), at), advance(raw(model.sigma), at)
        own = advance(raw(change_mask), at), advance(raw(rules), y // side * rules.shape[1])
        _learn_row(advance(raw(frame), at), known, sigma, *own, width, light, *rates)


@compiled
def _learn_envelope(
    model: BackgroundModel, compared: Comparison, rules: NDArray[np.uint8], contrast: Single
) -> None:
    sums, counts = compared.errors[0].ravel(), compared.errors[1].ravel()
    for which, sign in enumerate((1, -1)):
        envelope, excursion = model.envelope[which].ravel(), model.excursion[which].ravel()
        excess = compared.excess[which].ravel()
        for cell in range(len(rules)):
            old = envelope[cell]
            if not (old or excursion[cell] or excess[cell]):  # as most cells are
                continue
            solid = (excursion[cell] < ZERO) | (sign * sums[cell] > counts[cell] * SOLID_LEVEL)
            peak = greater(abs(excursion[cell]), excess[cell])
            over = excess[cell] <= peak * HALF
            most = greater(old, contrast) * (SOLID_GROWTH if solid else GROWTH)
            grown = lesser(peak * MARGIN, most) if over else ZERO
            decayed = old * DECAY if old > contrast * HALF else ZERO
            kept = ZERO if rules[cell] == PASSED else old
            learning = rules[cell] <= DYNAMIC
            envelope[cell] = unmasked(greater(decayed, grown) if learning else kept)
            signed = -peak if solid else peak
            excursion[cell] = signed if learning & ~over else ZERO


def learn(
    frame: NDArray[Any],
    model: BackgroundModel,
    light: Floats,
    scale: Scale,
    compared: Comparison,
    update: BackgroundUpdate,
) -> None:
    side = cell_side(frame.shape)
    rules = rules_of(update.boxes, model.envelope.shape[1:])
    _learn_envelope(model, compared, rules.ravel(), np.float32(scale.contrast))
    all_free = np.full((len(rules), frame.shape[1]), FREE, np.uint8)
    by_column = rules.repeat(side, axis=1) if len(update.boxes) else all_free
    given = frame, model, compared.change_mask, by_column, side
    rates = np.float32(update.rate), np.float32(scale.min_sigma)
    rows = range(update.first_row, len(frame), ROW_STEP)

    def work(span: slice) -> None:
        _learn_rows(*given, (rows[span].start, rows[span][-1] + 1), Light(*light), rates)

    threads.run_all(work, threads.shares(len(rows), frame.shape[1]))
