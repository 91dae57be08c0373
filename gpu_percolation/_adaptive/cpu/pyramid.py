"""`pyramid.py`, compiled for the CPU."""

import math
from typing import Any

import numpy as np

from ..._numerics.cpu.robust import LANES
from ..._numerics.robust import MAD_TO_SIGMA
from ..._runtime.cpu.jit import (
    Pointer,
    advance,
    allocating,
    compiled,
    helper,
    inlined,
    plain,
    raw,
    trailing_zeros,
)
from ..._runtime.cpu.lanes import bits_of, lanes_at, lanes_before, multiply_add, put_before, where
from ..._runtime.cpu.values import line
from ..._support.arrays import Floats, Integers, Mask
from ..pyramid import (
    MARGIN,
    MIN_SAMPLES,
    MIN_SIGMA,
    ROUNDS,
    SAMPLES,
    WINSOR,
    WINSORISED_VARIANCE,
    Taps,
)
from ..robust import TINY
from .robust import aligned_zeros, quantile

_WORD = 2 * LANES  # pixels that are thresholded at once


@inlined
def _smoothed(a: Any, b: Any, c: Any, d: Any, e: Any, taps: Taps) -> Any:
    return multiply_add(a + e, taps[0], multiply_add(b + d, taps[1], c * taps[2]))


@helper
def _halve(upper: Pointer, lower: Pointer, width: int, out: Pointer) -> None:
    for x in range(width // 2):
        out[x] = (upper[2 * x] + upper[2 * x + 1] + lower[2 * x] + lower[2 * x + 1]) * np.float32(
            0.25
        )
    if width & 1:
        out[width // 2] = (upper[width - 1] + lower[width - 1]) * np.float32(0.25)


@compiled
def smooth(source: Floats, taps: Taps, field: Floats) -> None:
    """Smooth the scores, or a finer field once it is halved, into `field`."""
    (height, width), halves = field.shape, field.shape != source.shape
    ring = aligned_zeros(plain(8), width)  # of rows that are smoothed along
    padded, zeros = aligned_zeros(plain(1), width + 3 * LANES), np.zeros(2 * width, np.float32)
    row = advance(raw(padded), LANES - 2)
    for y in range(height + 2):
        if y >= height:
            padded[:] = 0
        elif halves:
            lower = line(source, 2 * y + 1) if 2 * y + 1 < len(source) else raw(zeros)
            _halve(line(source, 2 * y), lower, source.shape[1], advance(row, 2))
        else:
            for x in range(0, width, LANES):
                own = lanes_before(line(source, y), x, LANES, width)
                put_before(row, x + 2, where(own == own, own, 0), x + 2 + LANES)
        above = (
            line(ring, y - 4 & 7),
            line(ring, y - 3 & 7),
            line(ring, y - 2 & 7),
            line(ring, y - 1 & 7),
        )
        for x in range(0, width, LANES):
            a, b, c = (
                lanes_at(row, x, LANES),
                lanes_at(row, x + 1, LANES),
                lanes_at(row, x + 2, LANES),
            )
            e = _smoothed(a, b, c, lanes_at(row, x + 3, LANES), lanes_at(row, x + 4, LANES), taps)
            put_before(line(ring, y & 7), x, e, x + LANES)
            if y >= 2:
                a, b = lanes_at(above[0], x, LANES), lanes_at(above[1], x, LANES)
                c, d = lanes_at(above[2], x, LANES), lanes_at(above[3], x, LANES)
                put_before(line(field, y - 2), x, _smoothed(a, b, c, d, e, taps), width)


@allocating
def _winsorised_sigma(sizes: Floats) -> float:
    sigma = MAD_TO_SIGMA * quantile(sizes, 0.5) + TINY
    for _ in range(ROUNDS):
        total, limit = 0.0, WINSOR * sigma
        for i in range(len(sizes)):
            size = np.float64(sizes[i]) if sizes[i] < limit else limit
            total += size * size
        sigma = math.sqrt(total / len(sizes) / WINSORISED_VARIANCE)
    return sigma


@compiled
def spread_of(
    field: Floats,
    level: int,
    step: int,
    rows: Integers,
    columns: Integers,
    clean_rows: Mask,
    clean_columns: Mask,
    clear: Mask,
) -> tuple[float, float]:
    height, width = field.shape
    top, left = MARGIN * (height > 4 * MARGIN), MARGIN * (width > 4 * MARGIN)
    sizes, count = np.empty((3, SAMPLES + 1), np.float32), 0
    for y in range(top, height - top, step):
        row = min((y << level) + (1 << level) // 2, len(rows) - 1)
        own, below, down = line(field, y), line(field, y + top), rows[row]
        for x in range(left + (y - top) // step % step, width - left, step):
            column = min((x << level) + (1 << level) // 2, len(columns) - 1)
            across = raw(columns)[column]
            sizes[0, count], sizes[1, count] = abs(own[x]), abs(below[x] - own[x])
            sizes[2, count] = abs(own[x + left] - own[x])
            count += clean_rows[across, row] & clean_columns[down, column] & clear[down, across]
    sigma = _winsorised_sigma(sizes[0][:count]) if count >= MIN_SAMPLES else 0.0
    if not sigma > MIN_SIGMA:
        return 0.0, 0.0
    if not (top or left):
        return sigma, np.inf
    one, other = sizes[1 if top else 2][:count], sizes[2 if left else 1][:count]
    return sigma, _winsorised_sigma(one) * _winsorised_sigma(other) / sigma**2


@inlined
def _root(parent: Pointer, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@compiled
def heaviest(
    field: Floats,
    threshold: float,
    rare_mass: float,
    connectivity: int,
    nodes: Integers,
    masses: Floats,
) -> tuple[float, int, int]:
    """Black pixels are few, so only they are visited. Each run of them is a node.

    Nodes are numbered in raster order, so a column's entry tells which row last wrote it.
    """
    height, width = field.shape
    sign, level = np.float32(math.copysign(1, threshold)), np.float32(abs(threshold))
    parent, size, mass = line(nodes, 0), line(nodes, 1), raw(masses)
    owners, count, first_above = np.full((2, width + 2), -1, np.int32), 0, 0
    for y in range(height):
        row, own, above, first = line(field, y), line(owners, y & 1), line(owners, ~y & 1), count
        for start in range(0, width, _WORD):
            bits = bits_of(lanes_before(row, start, _WORD, width) * sign > level)
            while bits:
                x, bits = start + trailing_zeros(bits), bits & bits - 1
                if own[x] < first:
                    parent[count], size[count], mass[count] = count, 0, 0
                    count += 1
                own[x + 1] = node = count - 1  # The newest node is always a root.
                size[node], mass[node] = size[node] + 1, mass[node] + (row[x] * sign - level)
                for column in range(x + (connectivity == 4), x + 2 + (connectivity == 8)):
                    other = _root(parent, above[column]) if above[column] >= first_above else node
                    if other != node:
                        parent[other] = node
                        size[node], mass[node] = size[node] + size[other], mass[node] + mass[other]
        first_above = first
    most, its_size, rare = 0.0, 0, 0
    for node in range(count):
        if parent[node] == node:
            rare += mass[node] >= rare_mass
            if mass[node] > most:
                most, its_size = mass[node], size[node]
    return most, its_size, rare
