"""`rank_scores.py`, compiled for the CPU."""

import numpy as np

from .._backends import Batch, Ranked
from .._backends.cpu.jit import Pointer, advance, compiled, helper, raw
from .._backends.cpu.packing import Memory
from .._backends.cpu.values import Values, flags_of, row_of
from .._noise.dither import CHANCE_BITS
from .._noise.dither_cpu import chance_at
from .._noise.ranks import SCORES
from .._support.arrays import Array
from .rank_scores import can_have_gaps, tie_rules

_CUTS, _LEAST_SCORE = len(SCORES) - 1, int(SCORES[0])
_ALWAYS = 1 << CHANCE_BITS


@helper
def _score_row(row: Pointer, width: int, cuts: Pointer, scores: Pointer) -> None:
    # Locals, because a store through `scores` might change `cuts` for all that LLVM knows.
    a, b, c, d, e, f, g, h = cuts[0], cuts[1], cuts[2], cuts[3], cuts[4], cuts[5], cuts[6], cuts[7]
    for x in range(width):
        value = row[x]
        upper = (value >= a) + (value >= b) + (value >= c) + (value >= d)
        lower = (value >= e) + (value >= f) + (value >= g) + (value >= h)
        scores[x] = upper + lower + _LEAST_SCORE


@helper
def _split_ties(
    row: Pointer, width: int, cuts: Pointer, luck: Pointer, chances: Pointer, scores: Pointer
) -> None:
    """Take back the cuts that a pixel only equals, unless it is lucky."""
    for cut in range(_CUTS):
        value, lucky_below = cuts[cut], luck[cut]
        for x in range(width):
            scores[x] -= (row[x] == value) & (chances[x] >= lucky_below)


@compiled
def _score_images(
    like: Array,
    pixels: Memory,
    mask: Memory,
    cuts: Array,
    luck: Array,
    salts: Array,
    varied: Array,
    chances: Array,
    scores: Array,
    unusable: Array,
) -> None:
    count, height, width = scores.shape
    chance = raw(chances)
    for image in range(count):
        own_cuts, own_luck = advance(raw(cuts), _CUTS * image), advance(raw(luck), _CUTS * image)
        tied = False
        for cut in range(_CUTS):
            tied |= own_luck[cut] < _ALWAYS
        for y in range(height):
            row, at = row_of(like, pixels, image, y), (image * height + y) * width
            out = advance(raw(scores), at)
            _score_row(row, width, own_cuts, out)
            if tied:
                first = salts[image] + y * width
                for x in range(width):
                    chance[x] = chance_at(first + x)
                _split_ties(row, width, own_cuts, own_luck, chance, out)
            if unusable.size:
                missing, flags = advance(raw(unusable), at), flags_of(mask, image, y)
                for x in range(width):
                    missing[x] = row[x] != row[x]
                for x in range(width if mask[0] else 0):
                    missing[x] |= flags[x] != 0
                for x in range(width):
                    out[x] &= missing[x] - 1
            for x in range(0 if varied[image] else width):
                out[x] = 0


def rank_scores(batch: Batch, cuts: Ranked) -> tuple[Array, Array | None]:
    values, shape = Values.of(batch), batch.images.shape
    has_gaps = can_have_gaps(batch) and cuts.usable.min() < shape[1] * shape[2]
    scores, unusable = (
        np.empty(shape, np.int8),
        np.empty(shape if has_gaps else (0, 0, 0), np.uint8),
    )
    levels, chances = (
        np.array(cuts.value, values.like.dtype, order="C"),
        np.empty(shape[2], np.int32),
    )
    luck, salts, varied = tie_rules(cuts)
    rules = np.ascontiguousarray(luck), salts, varied
    _score_images(*values.memory, levels, *rules, chances, scores, unusable)
    return scores, unusable.view(bool) if has_gaps else None
