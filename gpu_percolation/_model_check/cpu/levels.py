"""`levels.py`, compiled for the CPU. `work` has room for a few values for each tile."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.cpu.fitting import dot, least_squares, median, total
from ..._runtime.cpu.jit import Pointer, advance, helper
from .. import levels as defined
from ..levels import APART, RIDGE, ROUNDS
from .dependence import tile_steps
from .tiles import Tiles

_TINY = 1e-6
_QUADRATIC_TERMS = 6


class Level(NamedTuple):
    down: int
    across: int
    offsets: Pointer
    weights: Pointer
    background: Pointer  # the weights of the tiles that are at the level, and 0 elsewhere
    nearby_weights: Pointer
    total_weight: float
    work: Pointer


@helper
def _around(values: Pointer, down: int, across: int, spare: Pointer) -> None:
    """Add to each tile its eight neighbours."""
    count = down * across
    for tile in range(count):
        spare[tile] = values[tile]
    for tile in range(count - across):
        spare[tile] += values[tile + across]
    for tile in range(count - across):
        spare[tile + across] += values[tile]
    for y in range(down):
        row, sums = advance(spare, y * across), advance(values, y * across)
        for x in range(across):
            sums[x] = row[x] + (row[x - 1] if x else 0) + (row[x + 1] if x + 1 < across else 0)


@helper
def level_of(tiles: Tiles, noisier: float, work: Pointer) -> Level:
    """The level's four arrays take the start of `work`."""
    down = tiles.down
    across = tiles.across
    count = tiles.down * tiles.across
    means = work
    weights = advance(work, count)
    background = advance(work, 2 * count)
    nearby_weights, nearby = advance(work, 3 * count), advance(work, 4 * count)
    spare = advance(work, 5 * count)
    scale = 1 / math.sqrt(tiles.typical_variance)
    for tile in range(count):
        means[tile] = tiles.mean[tile] * scale
        weights[tile] = nearby_weights[tile] = tiles.pixels[tile] / noisier
        nearby[tile] = means[tile] * weights[tile]
    _around(nearby_weights, down, across, spare)
    _around(nearby, down, across, spare)
    for tile in range(count):
        nearby_weights[tile] = max(nearby_weights[tile], _TINY)
        nearby[tile] = nearby[tile] / nearby_weights[tile] if weights[tile] > 0 else np.nan
    level = median(nearby, count, 0.0, spare)
    for _ in range(ROUNDS):
        for tile in range(count):
            near = (nearby[tile] - level) ** 2 * nearby_weights[tile] <= APART**2
            background[tile] = weights[tile] if near else 0
        kept = total(background, count)
        level += (dot(background, means, count) - kept * level) / max(kept, _TINY)
    for tile in range(count):
        means[tile] -= level
    all_weight = max(total(weights, count), _TINY)
    return Level(down, across, means, weights, background, nearby_weights, all_weight, nearby)


@helper
def _significance(level: Level, fit: Pointer, spare: Pointer) -> None:
    """Replace a fit by how far each tile and its neighbours stand from it, in standard errors."""
    for tile in range(level.down * level.across):
        fit[tile] = (level.offsets[tile] - fit[tile]) * level.weights[tile]
    _around(fit, level.down, level.across, spare)
    for tile in range(level.down * level.across):
        fit[tile] /= math.sqrt(level.nearby_weights[tile])


@helper
def unevenness(level: Level) -> float:
    count = level.down * level.across
    offsets = level.offsets
    weights = level.weights
    fit, terms = level.work, advance(level.work, count)
    spare = advance(terms, _QUADRATIC_TERMS * count)
    for row in range(level.down):
        y = 2 * row / max(1, level.down - 1) - 1
        for column in range(level.across):
            x, at = 2 * column / max(1, level.across - 1) - 1, row * level.across + column
            for number, term in enumerate((1.0, x, y, x * x, x * y, y * y)):
                terms[number * count + at] = term
    least_squares(terms, _QUADRATIC_TERMS, level.background, offsets, count, RIDGE, fit, spare)
    gentle = 0.0
    for tile in range(count):
        gentle += level.background[tile] * fit[tile] ** 2
    least_squares(terms, _QUADRATIC_TERMS, weights, offsets, count, RIDGE, fit, spare)
    _significance(level, fit, spare)
    on_surface, apart, off_level = 0.0, 0.0, 0.0
    for tile in range(count):
        share = weights[tile] / level.total_weight
        on_surface += share * (abs(fit[tile]) <= APART)
        apart += share * (offsets[tile] ** 2 * weights[tile] > APART**2)
        off_level += share * (level.background[tile] == 0)
    at_level, patch = total(level.background, count) / level.total_weight, 9 / count
    steep = on_surface - at_level if on_surface > defined.NEARLY_ALL else 0.0
    curved = max(gentle / defined.CURVED_CHI_SQUARE, steep / (defined.CLEARLY_MORE + patch))
    return max(curved, apart / defined.MAX_OBJECT, off_level / (defined.MAX_WITH_RIM + patch))


@helper
def opposite_region(level: Level, dark: bool) -> float:
    count = level.down * level.across
    significance = level.work
    sign = -1 if dark else 1
    for tile in range(count):
        significance[tile] = 0
    _significance(level, significance, advance(significance, count))
    plain, shift = -np.inf, 0.0
    for tile in range(count):
        own = sign * significance[tile]
        plain = max(plain, -own)
        part = 1.0 if own < -APART else defined.OBJECTS_MAKE_UP if own > APART else 0.0
        shift -= sign * level.offsets[tile] * level.weights[tile] * part
    return min(plain / defined.PLAIN, shift / level.total_weight / defined.MIN_SHIFT)


@helper
def _mean_step(steps: Pointer, stride: int, first: int, last: int) -> float:
    result = 0.0
    for i in range(first * stride, last * stride, stride):
        result += steps[i] if steps[i] == steps[i] else 0
    return result / (last - first)


@helper
def _step_inwards(steps: Pointer, stride: int, half: int) -> float:
    """Return how plainly all three thirds of a line, from an edge to the middle, show one step."""
    second, third = half // 3, 2 * half // 3
    a, b = _mean_step(steps, stride, 0, second), _mean_step(steps, stride, second, third)
    c, outermost = _mean_step(steps, stride, third, half), _mean_step(steps, stride, 0, 2)
    if a + b + c < 0:
        a, b, c, outermost = -a, -b, -c, -outermost
    if min(a, b, c, outermost) <= max(a, b, c) / 2:
        return 0.0
    return min(a * math.sqrt(second), b * math.sqrt(third - second), c * math.sqrt(half - third))


@helper
def straight_step(tiles: Tiles, work: Pointer) -> float:
    strength = 0.0
    for axis in range(2):
        lines, length = (tiles.down, tiles.across) if axis == 0 else (tiles.across, tiles.down)
        to_line, along = (tiles.across, 1) if axis == 0 else (1, tiles.across)
        tile_steps(tiles, axis == 0, 2, work)
        for line in range(lines - 2 if length // 2 >= defined.MIN_HALF else 0):
            first = advance(work, line * to_line)
            last = advance(first, (length - 1) * along)
            forwards = _step_inwards(first, along, length // 2)
            strength = max(strength, forwards, _step_inwards(last, -along, length // 2))
    return strength / defined.STEP_Z_LIMIT


@helper
def share_of_pattern(level: Level, pattern: Pointer) -> float:
    count = level.down * level.across
    offsets = level.offsets
    weights = level.weights
    fit = level.work
    kept = advance(level.work, count)
    terms = advance(level.work, 2 * count)
    spare = advance(terms, 2 * count)
    for tile in range(count):
        terms[tile], terms[count + tile] = 1, pattern[tile]
        reach = APART / math.sqrt(max(weights[tile], _TINY))
        kept[tile] = min(max(offsets[tile], -reach), reach)
    for turn in range(ROUNDS):  # At first `kept` holds clipped offsets, and later weights.
        values, own_weights = (offsets, kept) if turn else (kept, weights)
        least_squares(terms, 2, own_weights, values, count, RIDGE, fit, spare)
        _significance(level, fit, spare)
        for tile in range(count):
            kept[tile] = weights[tile] if abs(fit[tile]) <= APART else 0
    centre = dot(kept, pattern, count) / max(total(kept, count), _TINY)
    squares, pull = 0.0, 0.0
    for tile in range(count):
        squares += kept[tile] * (pattern[tile] - centre) ** 2
        pull += kept[tile] * (pattern[tile] - centre) * offsets[tile]
    return pull / math.sqrt(max(squares, _TINY))
