"""A fixed camera's per-frame work, as the oracle defines it, in loops that LLVM vectorises."""

import numpy as np

from ..._support import threads
from ..._support.arrays import Array
from ..protocol import Exposure, Lesson, Scene
from .jit import compiled, helper

_NO_RESIDUAL = np.empty((0, 0), np.float32)


@helper
def _expect_row(background: Array, spread: Array, y: int, exposure: Array, out: Array) -> None:
    """Write a row's expected values and limits."""
    gain, offset, darkest, brightest = exposure[0], exposure[1], exposure[2], exposure[3]
    spreads, least_contrast, per_edge, per_change = (
        exposure[4],
        exposure[5],
        exposure[6],
        exposure[7],
    )
    row, above, below = (
        background[y],
        background[max(y - 1, 0)],
        background[min(y + 1, len(background) - 1)],
    )
    expected, limit, spread_row, last = out[0], out[1], spread[y], len(row) - 1
    for x in range(last - 1):
        limit[x + 1] = abs(row[x + 2] - row[x])
    limit[0], limit[last] = abs(row[min(1, last)] - row[0]), abs(row[last] - row[max(last - 1, 0)])
    for x in range(last + 1):
        value = max(min(row[x] * gain + offset, max(row[x], brightest)), min(row[x], darkest))
        edge = limit[x] + abs(below[x] - above[x])
        noise = max(spread_row[x] * spreads, least_contrast)
        expected[x], limit[x] = value, noise + edge * per_edge + abs(value - row[x]) * per_change


@compiled
def _compare_rows(
    frame: Array,
    background: Array,
    spread: Array,
    exposure: Array,
    salt: int,
    rows: tuple[int, int],
    changed: Array,
    residual: Array,
) -> None:
    width, dither = frame.shape[1], exposure[8]
    out = np.empty((2, width), np.float32)
    error, limit = out[0], out[1]
    for y in range(rows[0], rows[1]):
        _expect_row(background, spread, y, exposure, out)
        pixels, flags = frame[y], changed[y]
        for x in range(width):
            error[x] = np.float32(pixels[x]) - error[x]
            flags[x] = abs(error[x]) > limit[x]
        if len(residual):
            first, scaled, spread_row = y * width + salt, residual[y], spread[y]
            for x in range(width):
                mixed = np.uint32((first + x) * 0x9E3779B1)
                signed = np.int32((mixed ^ mixed >> 15) * 0x85EBCA6B)
                scaled[x] = (
                    error[x] + np.float32(signed) * np.float32(2.0**-32) * dither
                ) / spread_row[x]


@compiled
def _learn_rows(
    frame: Array,
    background: Array,
    spread: Array,
    exposure: Array,
    rows: tuple[int, int, int],
    rates: Array,
) -> None:
    background_rate, spread_rate, reach, least_spread = rates[0], rates[1], rates[2], rates[3]
    out = np.empty((2, frame.shape[1]), np.float32)
    expected, limit = out[0], out[1]
    for y in range(rows[0], rows[1], rows[2]):
        _expect_row(background, spread, y, exposure, out)
        pixels, row, spread_row = frame[y], background[y], spread[y]
        for x in range(len(row)):
            error, old = np.float32(pixels[x]) - expected[x], spread_row[x]
            near = abs(error) <= limit[x] * reach
            error = min(max(error, -limit[x]), limit[x]) if near else np.float32(0)
            row[x] += (expected[x] + error - row[x]) * background_rate
            wider = max(old + (abs(error) * np.float32(1.25) - old) * spread_rate, least_spread)
            spread_row[x] = wider if near else old


def compare(
    frame: Array,
    scene: Scene,
    exposure: Exposure,
    salt: int,
    changed: Array,
    residual: Array | None,
) -> None:
    settings, out = np.array(exposure, np.float32), _NO_RESIDUAL if residual is None else residual

    def work(span: slice) -> None:
        _compare_rows(
            frame,
            scene.background,
            scene.spread,
            settings,
            salt,
            (span.start, span.stop),
            changed,
            out,
        )

    threads.run_all(work, threads.shares(*frame.shape))


def learn(frame: Array, scene: Scene, exposure: Exposure, lesson: Lesson) -> None:
    settings, rates = np.array(exposure, np.float32), np.array(lesson[2:], np.float32)
    rows = range(lesson.first_row, len(frame), lesson.row_step)

    def work(span: slice) -> None:
        _learn_rows(
            frame,
            scene.background,
            scene.spread,
            settings,
            (rows[span].start, rows[span][-1] + 1, rows.step),
            rates,
        )

    threads.run_all(work, threads.shares(len(rows), frame.shape[1]))
