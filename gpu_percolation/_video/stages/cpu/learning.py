"""`learning.py` in loops that LLVM vectorises."""

import numpy as np

from ...._runtime.cpu.jit import Pointer, advance, compiled, helper, raw
from ...._runtime.cpu.singles import HALF, INFINITY, ZERO, Single, greater, lesser, unmasked
from ...._support import threads
from ...._support.arrays import Array
from ..comparing import CHANGED, Comparison
from ..learning import (
    DECAY,
    FREE,
    GROWTH,
    MARGIN,
    PASSED,
    RESTLESS,
    ROW_STEP,
    SIGMA_PER_ERROR,
    SOLID_GROWTH,
    SOLID_LEVEL,
    Lesson,
    rules_of,
)
from ..scene import UNWATCHED, Scale, Scene, cell_side

_UNWATCHED = np.float32(UNWATCHED)


@helper
def _learn_row(
    pixels: Pointer,
    known: Pointer,
    spread: Pointer,
    marks: Pointer,
    rules: Pointer,
    width: int,
    light: tuple[Single, ...],
    rate: Single,
    least_spread: Single,
) -> None:
    for x in range(width):
        value, old, old_spread = np.float32(pixels[x]), known[x], spread[x]
        rule, mark = rules[x], marks[x]
        expected = lesser(old * light[0] + light[1], greater(old, light[3]))
        expected = greater(expected, lesser(old, light[2]))
        usable = (old_spread < _UNWATCHED) & (abs(value) < INFINITY)
        error = value - expected if usable else ZERO
        limit = greater(old_spread * light[4], light[5])
        error = lesser(greater(error, -limit), limit) if mark >= CHANGED else error
        plain = (mark < CHANGED) & (abs(error) <= limit * HALF)
        beside_object = error * HALF if plain else ZERO
        known[x] = old + (expected - old + (error if rule == FREE else beside_object)) * rate
        wider = old_spread + (abs(error) * SIGMA_PER_ERROR - old_spread) * rate
        spread[x] = unmasked(
            greater(wider, least_spread) if usable & (rule == FREE) else old_spread
        )


@compiled
def _learn_rows(
    frame: Array,
    scene: Scene,
    marks: Array,
    rules: Array,
    side: int,
    rows: tuple[int, int],
    light: tuple[Single, ...],
    rates: tuple[Single, Single],
) -> None:
    """`rules` has a row for each row of cells, and a column for each pixel."""
    width = frame.shape[1]
    for y in range(rows[0], rows[1], ROW_STEP):
        at = y * width
        known, spread = advance(raw(scene.background), at), advance(raw(scene.spread), at)
        own = advance(raw(marks), at), advance(raw(rules), y // side * rules.shape[1])
        _learn_row(advance(raw(frame), at), known, spread, *own, width, light, *rates)


@compiled
def _learn_envelope(scene: Scene, compared: Comparison, rules: Array, contrast: Single) -> None:
    sums, counts = compared.errors[0].ravel(), compared.errors[1].ravel()
    for which, sign in enumerate((1, -1)):
        envelope, excursion = scene.envelope[which].ravel(), scene.excursion[which].ravel()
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
            learning = rules[cell] <= RESTLESS
            envelope[cell] = unmasked(greater(decayed, grown) if learning else kept)
            signed = -peak if solid else peak
            excursion[cell] = signed if learning & ~over else ZERO


def learn(
    frame: Array, scene: Scene, light: Array, scale: Scale, compared: Comparison, lesson: Lesson
) -> None:
    side = cell_side(frame.shape)
    rules = rules_of(lesson.boxes, scene.envelope.shape[1:])
    _learn_envelope(scene, compared, rules.ravel(), np.float32(scale.contrast))
    all_free = np.full((len(rules), frame.shape[1]), FREE, np.uint8)
    by_column = rules.repeat(side, axis=1) if len(lesson.boxes) else all_free
    given = frame, scene, compared.marks, by_column, side
    rates = np.float32(lesson.rate), np.float32(scale.least_spread)
    rows = range(lesson.first_row, len(frame), ROW_STEP)

    def work(span: slice) -> None:
        _learn_rows(*given, (rows[span].start, rows[span][-1] + 1), tuple(light[:6]), rates)

    threads.run_all(work, threads.shares(len(rows), frame.shape[1]))
