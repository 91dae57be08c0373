"""`whitening.py`, compiled for the CPU."""

import math

import numpy as np

from ..._numerics.cpu.robust import LANES
from ..._runtime.cpu.jit import advance, allocating, compiled, raw
from ..._runtime.cpu.lanes import lanes_at, lanes_before, multiply_add, put_before, where
from ..._runtime.cpu.values import line
from ..._support.arrays import Floats, Integers, Mask
from ..whitening import EARLIER, OUTLIER, RADIUS, SOLID_SIDE, TERMS

_DOWN, _ACROSS = (np.ascontiguousarray(one) for one in EARLIER)


@compiled
def patch_products(scores: Floats, places: Integers) -> tuple[Floats, int]:
    width = scores.shape[1]
    patches, count = np.empty((TERMS + 1, len(places)), np.float32), 0
    for i in range(len(places)):
        y, x = places[i, 0], places[i, 1]
        if y < RADIUS or not RADIUS <= x < width - RADIUS:
            continue
        patches[TERMS, count] = scores[y, x]
        usable = abs(scores[y, x]) < OUTLIER
        for term in range(TERMS):
            one = patches[term, count] = line(scores, y + _DOWN[term])[x + _ACROSS[term]]
            usable &= abs(one) < OUTLIER
        count += usable
    return _products(patches, count), count


@allocating
def _products(patches: Floats, count: int) -> Floats:
    products = np.empty((len(patches), len(patches)))
    for one in range(len(patches)):
        for other in range(one + 1):
            total = 0.0
            for i in range(count):
                total += np.float64(patches[one, i]) * patches[other, i]
            products[one, other] = products[other, one] = total
    return products


@allocating
def _near_solid(scores: Floats) -> Mask:
    """Return it for each square, with a rim of one."""
    (height, width), side = scores.shape, SOLID_SIDE
    near = np.zeros((height // side + 3, width // side + 3), np.bool_)
    for down in range(height // side):
        for across in range(width // side):
            corner = scores[down * side, across * side]
            if not abs(corner) > OUTLIER:
                continue
            solid = True
            for y in range(down * side, (down + 1) * side):
                for x in range(across * side, (across + 1) * side):
                    solid &= scores[y, x] * math.copysign(1, corner) > OUTLIER
            if solid:
                near[down : down + 3, across : across + 3] = True
    return near


@compiled
def filtered(scores: Floats, taps: Floats, total: float, out: Floats) -> None:
    (height, width), near, side = scores.shape, _near_solid(scores), 2 * RADIUS + 1
    ring = np.full((side, width + 2 * RADIUS + LANES), np.nan, np.float32)
    offsets = np.empty((2, TERMS), np.int64)
    for y in range(-RADIUS, height):
        ahead = advance(line(ring, (y + RADIUS) % side), RADIUS)
        for x in range(width):
            ahead[x] = line(scores, y + RADIUS)[x] if y + RADIUS < height else np.float32(np.nan)
        if y < 0:
            continue
        for term in range(TERMS):
            for pair, sign in enumerate((1, -1)):
                row = (y + sign * _DOWN[term]) % side
                offsets[pair, term] = row * ring.shape[1] + RADIUS + sign * _ACROSS[term]
        for x in range(0, width, LANES):
            own, at = lanes_before(line(scores, y), x, LANES, width), advance(raw(ring), x)
            white, twice = own * total, own + own
            for term in range(TERMS):
                pair = (
                    lanes_at(at, offsets[0, term], LANES)
                    + lanes_at(at, offsets[1, term], LANES)
                    - twice
                )
                white = multiply_add(where(pair == pair, pair, 0), taps[term], white)
            put_before(line(out, y), x, white, width)
        for square in range(-(-width // SOLID_SIDE)):
            if near[y // SOLID_SIDE + 1, square + 1]:
                for x in range(square * SOLID_SIDE, min((square + 1) * SOLID_SIDE, width)):
                    out[y, x] = scores[y, x]
