"""`robust.py`, compiled for the CPU."""

import math
from typing import Any

import numpy as np

from ..._numerics.cpu.fitting import dot
from ..._numerics.cpu.robust import LANES, quantile_in_place
from ..._numerics.robust import MAD_TO_SIGMA
from ..._runtime.cpu.jit import Pointer, advance, allocating, helper, inlined, plain, raw
from ..._runtime.cpu.lanes import (
    greater,
    lane,
    lanes_at,
    lanes_before,
    lesser,
    multiply_add,
    put_before,
    where,
    zeros_like,
)
from ..._runtime.cpu.scratch import CACHE_LINE
from ..._runtime.cpu.values import line
from ..._support.arrays import Array, Floats, Integers, Mask
from ..grid import FUNCTIONS, QUADRANTS, QUARTIC, SURVEYED, Terms
from ..robust import (
    APART,
    APART_IN_TEXTURE,
    BLOCKS_A_TERM,
    FIRST_PRICE,
    GUESSES,
    INLIER_REACH,
    JUMP,
    KEPT,
    KEPT_IF_CURVED,
    MAX_SCATTER,
    MIN_APART,
    PRICE,
    RIDGE,
    STEP_REACH,
    TINY,
)


def _network(length: int) -> Array:
    """Return the pairs of places that Batcher's merge exchange compares, to sort so many values."""
    pairs = []
    top = bit = (1 << (length - 1).bit_length()) // 2
    while bit:
        limit, wanted, distance = top, 0, bit
        while distance:
            pairs += [(i, i + distance) for i in range(length - distance) if i & bit == wanted]
            distance, limit, wanted = limit - bit, limit // 2, bit
        bit //= 2
    return np.array(pairs, np.int64).reshape(-1, 2)


_CURVES = FUNCTIONS  # This entry of a row is 0 if the surface is straight along it, as most are.
_NETWORK = _network(SURVEYED)


@allocating
def aligned_zeros(rows: int, width: int) -> Floats:
    """Return float32 rows of at least this width, each of which starts on a cache line."""
    width += -width % LANES
    room = np.zeros(rows * width + LANES, np.float32)
    start = -np.int64(room.ctypes.data) % CACHE_LINE // room.itemsize
    return room[start : start + rows * width].reshape(rows, width)


@allocating
def quantile(values: Floats, share: float) -> float:
    room = np.empty(len(values) + LANES, values.dtype)
    for i in range(len(values)):
        room[i] = values[i]
    return quantile_in_place(raw(room), len(values), share)


@allocating
def voted(values: Floats, share: float, votes: Integers, of_sizes: bool) -> float:
    """Return a quantile of the values or of their sizes, each of which has so many votes."""
    count = 0
    for i in range(len(votes)):
        count += votes[i]
    room, count = np.empty(count + LANES), 0
    for i in range(len(votes)):
        for _ in range(votes[i]):
            room[count] = abs(values[i]) if of_sizes else values[i]
            count += 1
    return quantile_in_place(raw(room), count, share)


@allocating
def _scatter(values: Floats, votes: Integers) -> float:
    return MAD_TO_SIGMA * voted(values, 0.5, votes, plain(True)) + TINY


@helper
def _summary(ordered: Pointer) -> tuple[float, float, int]:
    """Take one lane of a sorted group, in which infinity stands for NaN."""
    count = SURVEYED
    while count and ordered[(count - 1) * LANES] == np.inf:
        count -= 1
    if not count:
        return np.nan, 0.0, 0
    half, low, width = count // 2, ordered[0], np.float32(np.inf)
    for i in range(count - half):
        span = ordered[(i + half) * LANES] - ordered[i * LANES]
        low, width = (ordered[i * LANES] if span < width else low), min(span, width)
    centre, reach = low + width / np.float32(2), np.float32(INLIER_REACH) * width
    total, squares, inliers = 0.0, 0.0, 0
    for i in range(count):
        offset = ordered[i * LANES] - centre
        near = abs(offset) <= reach
        kept = np.float64(offset) if near else 0.0
        total, squares, inliers = total + kept, squares + kept * kept, inliers + near
    mean = total / max(inliers, 1)
    return centre + mean, math.sqrt(max(squares - total * mean, 0) / max(inliers - 1, 1)), count


@allocating
def summaries(groups: Floats) -> tuple[Floats, Floats, Floats]:
    """Take SURVEYED rows. Many columns go through a sorting network side by side."""
    count = groups.shape[1]
    middles, sigmas, counts = np.empty(count), np.empty(count), np.empty(count)
    work = np.empty((SURVEYED, LANES), np.float32)
    for first in range(0, count, LANES):
        for i in range(SURVEYED):
            lanes = lanes_before(line(groups, i), first, LANES, count)
            put_before(line(work, i), 0, lesser(lanes, np.inf), LANES)
        for pair in range(len(_NETWORK)):
            early, late = line(work, _NETWORK[pair, 0]), line(work, _NETWORK[pair, 1])
            one, other = lanes_at(early, 0, LANES), lanes_at(late, 0, LANES)
            # Adding 0 keeps LLVM from making this a masked store, which AMD's CPUs do slowly.
            put_before(early, 0, lesser(one, other) + 0.0, LANES)
            put_before(late, 0, greater(one, other), LANES)
        for i in range(first, min(first + LANES, count)):
            middles[i], sigmas[i], counts[i] = _summary(advance(raw(work), i - first))
    return middles, sigmas, counts


@helper
def solve(gram: Floats, sums: Floats, squares: float, weight: float, errors: float) -> None:
    """Turn `sums` into the coefficients of `least_squares`, given the upper normal matrix."""
    count = len(sums)
    for term in range(count):
        pivot = line(gram, term)
        pivot[term] = max(pivot[term], RIDGE)
        squares -= sums[term] ** 2 / pivot[term]
        for later in range(term + 1, count):
            ratio, row = pivot[later] / pivot[term], line(gram, later)
            sums[later] -= ratio * sums[term]
            for other in range(later, count):
                row[other] -= ratio * pivot[other]
    noise = squares / max(weight - count, 1)
    for term in range(count - 1, -1, -1):
        is_kept = term == 0 or sums[term] ** 2 / gram[term, term] > errors**2 * noise
        rest = sums[term] if is_kept else 0.0
        for later in range(term + 1, count):
            rest -= gram[term, later] * sums[later]
        sums[term] = rest / gram[term, term]


@allocating
def _least_squares(
    design: Floats, used: int, values: Floats, weights: Floats, errors: float
) -> Floats:
    used, count = min(used, len(design)), len(values)
    gram, sums, weighted = np.empty((used, used)), np.empty(used), np.empty(count)
    for term in range(used):
        for i in range(count):
            weighted[i] = weights[i] * design[term, i]
        sums[term] = dot(raw(weighted), raw(values), count)
        for later in range(term, used):
            gram[term, later] = dot(raw(weighted), line(design, later), count)
        gram[term, term] += RIDGE
    squares = weight = 0.0
    for i in range(count):
        squares, weight = squares + weights[i] * values[i] ** 2, weight + weights[i]
    solve(gram, sums, squares, weight, errors)
    return sums


@allocating
def less_terms(values: Floats, coefficients: Floats, design: Floats, first: int) -> Floats:
    """Return the values less a surface's terms, from this one on."""
    rest = values.copy()
    for term in range(first, len(coefficients)):
        for i in range(len(rest)):
            rest[i] -= coefficients[term] * design[term, i]
    return rest


@allocating
def _step_sigma(steps: Floats, known: Integers, down: int) -> float:
    return max(_scatter(steps[:down], known[:down]), _scatter(steps[down:], known[down:]))


@allocating
def _guess(
    terms: Terms, values: Floats, weights: Floats, count: int, most: int
) -> tuple[Floats, float]:
    pairs = terms.pairs.shape[1]
    both, steps, trust = np.empty(pairs), np.empty(pairs), np.empty(pairs)
    known, any_known = np.empty(pairs, np.int32), False
    for i in range(pairs):
        one, other = terms.pairs[0, i], terms.pairs[1, i]
        both[i], steps[i] = weights[one] * weights[other], values[one] - values[other]
        known[i] = both[i] > 0
        any_known |= both[i] > 0
    misses: Floats = steps
    best_misses = misses
    best: Floats = np.zeros(1)
    sigma = _step_sigma(steps, known, terms.pairs_down)
    for used in GUESSES:
        if used > count:
            break
        for i in range(pairs):
            trust[i] = both[i] / (1 + (misses[i] / (STEP_REACH * sigma)) ** 2) ** 2
        coefficients = _least_squares(terms.step_design, min(used, most), steps, trust, 0.0)
        misses = less_terms(steps, coefficients, terms.step_design, plain(0))
        sigma, gain = min(sigma, _step_sigma(misses, known, terms.pairs_down)), 0.0
        for i in range(pairs):
            before, after = (best_misses[i] / sigma) ** 2, (misses[i] / sigma) ** 2
            gain += known[i] * (min(before, JUMP**2) - min(after, JUMP**2))
        price = FIRST_PRICE if len(best) <= QUADRANTS else PRICE
        if gain > price * (len(coefficients) - len(best)):
            best, best_misses = coefficients, misses
        elif used == QUARTIC and gain < PRICE * (len(coefficients) - len(best)):
            break
    return best, sigma if any_known else np.inf


@allocating
def _quiet(
    terms: Terms, misses: Floats, votes: Integers, step_sigma: float, slack: Floats, limit: float
) -> Mask:
    sigma = min(_scatter(misses, votes), MAX_SCATTER * step_sigma)
    near = np.empty(len(misses), np.bool_)
    for i in range(len(near)):
        near[i] = votes[i] > 0 and abs(misses[i]) <= limit * sigma + slack[i]
    apart, surplus = near.copy(), 0.0
    for i in range(terms.pairs.shape[1]):
        one, other = terms.pairs[0, i], terms.pairs[1, i]
        apart[one] &= near[other] | (votes[other] == 0)
        apart[other] &= near[one] | (votes[one] == 0)
    for i in range(len(near)):
        surplus += apart[i] - MIN_APART * near[i]
    return apart if surplus > 0 else near


@allocating
def fit_surface(
    terms: Terms, values: Floats, weights: Floats, count: int, is_shaded: bool
) -> tuple[Floats, Mask]:
    blocks, votes, values = len(values), terms.votes.copy(), values.copy()
    known = 0
    for i in range(blocks):
        votes[i] *= weights[i] > 0
        known += weights[i] > 0
    most = max(known // BLOCKS_A_TERM, 1)
    middle = voted(values, 0.5, votes, plain(False))
    for i in range(blocks):
        values[i] = values[i] - middle if votes[i] else 0.0
    guessed, step_sigma = _guess(terms, values, weights, count, most)
    misses = less_terms(values, guessed, terms.design, plain(0))
    offset, slack = voted(misses, 0.5, votes, plain(False)), np.zeros(blocks)
    bends = less_terms(np.zeros(terms.pairs.shape[1]), guessed, terms.step_design, plain(QUADRANTS))
    for i in range(len(bends)):
        for block in (terms.pairs[0, i], terms.pairs[1, i]):
            slack[block] = max(slack[block], abs(bends[i]))
    for i in range(blocks):
        misses[i] -= offset
    limit, anchored = APART_IN_TEXTURE if is_shaded else APART, values.copy()
    quiet = _quiet(terms, misses, votes, step_sigma, slack, limit)
    for i in range(blocks):
        anchored[i] -= 0.0 if quiet[i] else misses[i]
    errors = KEPT if len(guessed) <= QUADRANTS else KEPT_IF_CURVED
    coefficients = _least_squares(terms.design, min(count, most), anchored, weights, errors)
    misses = less_terms(values, coefficients, terms.design, plain(0))
    coefficients[0] += middle
    surface = np.zeros((FUNCTIONS, FUNCTIONS))
    for term in range(len(coefficients)):
        raw(surface)[terms.entries[term]] = coefficients[term]
    return surface, _quiet(terms, misses, votes, step_sigma, np.zeros(blocks), APART)


@allocating
def along_rows(surface: Floats, basis: Floats) -> Floats:
    """Return for each row the coefficients of a surface's functions of the column."""
    rows = np.empty((len(basis), LANES), np.float32)
    padded = np.zeros((FUNCTIONS, LANES), np.float32)
    for i in range(FUNCTIONS):
        for j in range(FUNCTIONS):
            padded[i, j] = surface[i, j]
            padded[0, _CURVES] += j > 2 and surface[i, j] != 0
    for y in range(len(basis)):
        total = zeros_like(lanes_at(raw(padded), 0, LANES))
        for i in range(FUNCTIONS):
            total = multiply_add(lanes_at(line(padded, i), 0, LANES), basis[y, i], total)
        put_before(line(rows, y), 0, total, LANES)
    return rows


@inlined
def surface_at(row: Pointer, t: Any) -> Any:
    """Take a row of `along_rows`, and a vector of places along it."""
    total = zeros_like(t) + row[2]
    if row[_CURVES]:
        total = zeros_like(t) + row[FUNCTIONS - 1]
        for power in range(FUNCTIONS - 2, 1, -1):
            total = multiply_add(total, t, row[power])
    return multiply_add(total, t, where(t > 0, zeros_like(t) + (row[0] + row[1]), row[0] - row[1]))


@inlined
def surface_at_one(row: Pointer, t: Pointer, x: int) -> Any:
    return lane(surface_at(row, lanes_at(t, x, 1)), 0)
