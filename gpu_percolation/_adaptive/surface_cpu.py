"""`surface.py`, compiled for the CPU. A surface is only ever held a row at a time."""

from typing import Any

import numpy as np

from .._runtime.cpu.jit import Pointer, clear_bytes, compiled, inlined, summing
from .._runtime.cpu.scratch import temporary
from .._runtime.cpu.values import flags, floats, line
from .._support.arrays import Array
from .surface import MAX_LOG_RATIO, Spread, Surface

_NO_SURFACE = np.empty((0, 0), np.float32), np.empty((0, 0), np.float32)
_real = np.float32


@summing
def _surface_row(surface: tuple[Array, Array], y: int, out: Pointer) -> None:
    weights, profiles = surface
    count, width = profiles.shape
    clear_bytes(out, 4 * width)
    for number in range(count):
        weight = line(weights, y)[number]
        profile = line(profiles, number)
        for x in range(width if weight else 0):
            out[x] += weight * profile[x]


@inlined
def _exponential(power: Any) -> Any:
    """Square Taylor's series of an eighth of the power, which is small, three times."""
    part = power * _real(1 / 8)
    series = _real(1 / 24) + part * (_real(1 / 120) + part * _real(1 / 720))
    series = _real(1 / 2) + part * (_real(1 / 6) + part * series)
    series = _real(1) + part * (_real(1) + part * series)
    series *= series
    series *= series
    return series * series


@summing
def _to_gains(logs: Pointer, width: int, least_log: Any, gain: Any) -> None:
    for x in range(width):
        log = logs[x] if logs[x] > least_log else least_log
        logs[x] = gain * _exponential(-log if log < _real(MAX_LOG_RATIO) else _real(-MAX_LOG_RATIO))


@compiled
def _standardise(
    image: Array,
    usable: Array,
    surface: tuple[Array, Array],
    logs: tuple[Array, Array],
    numbers: tuple[Any, Any],
    rows: Array,
    out: Array,
) -> None:
    height, width = image.shape
    levels = line(rows, 0)
    gains = line(rows, 1)
    for y in range(height):
        if y == 0 or _differs_from_above(surface[0], y):
            _surface_row(surface, y, levels)
        if y == 0 or _differs_from_above(logs[0], y):
            _surface_row(logs, y, gains)
            _to_gains(gains, width, numbers[0], numbers[1])
        pixels, marks, target = line(image, y), line(usable, y), line(out, y)
        for x in range(width):
            target[x] = (pixels[x] - levels[x]) * gains[x] * _real(marks[x])


@inlined
def _differs_from_above(weights: Array, y: int) -> bool:
    differs = False
    for number in range(weights.shape[1]):
        differs |= line(weights, y)[number] != line(weights, y - 1)[number]
    return differs


def standardised(
    image: Array, usable: Array, surface: Surface | None = None, spread: Spread | None = None
) -> Array:
    logs = spread.logs[:2] if spread else _NO_SURFACE
    numbers = (
        (_real(spread.least_log), _real(1 / spread.factor)) if spread else (_real(0), _real(1))
    )
    rows = np.zeros((2, image.shape[1]), np.float32)
    out = temporary(image.shape, np.float32)
    levels = surface[:2] if surface else _NO_SURFACE
    _standardise(floats(image), flags(usable), levels, logs, numbers, rows, out)
    return out
