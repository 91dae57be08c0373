"""`rank_scores.py`, compiled for the CPU."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._labelling.oracle import Ranked
from ..._numerics.cpu.dither import chances
from ..._numerics.dither import CHANCE_BITS
from ..._runtime.batch import Batch
from ..._runtime.cpu.jit import Pointer, advance, clear_bytes, compiled, helper, raw
from ..._runtime.cpu.lanes import converted, counting, lanes_before, put_before, where, zeros_like
from ..._runtime.cpu.scratch import temporary
from ..._runtime.cpu.values import Memory, Values, flags_of, row_of
from ..._support.arrays import Mask
from ..rank_scores import SCORES, can_have_gaps, tie_rules

_CUTS, _MIN_SCORE = len(SCORES) - 1, int(SCORES[0])
_LANES = 32
_ALWAYS = 1 << CHANCE_BITS


@helper
def _score_row(row: Pointer, width: int, cuts: Pointer, scores: Pointer) -> None:
    for x in range(0, width, _LANES):
        values = lanes_before(row, x, _LANES, width)
        score = zeros_like(values >= values) + _MIN_SCORE
        for cut in range(_CUTS):
            score -= values >= cuts[cut]
        put_before(scores, x, score, width)


@helper
def _score_tied_row(
    row: Pointer, width: int, cuts: Pointer, luck: Pointer, first: int, scores: Pointer
) -> None:
    """`first` is the salted place of the row's first pixel."""
    for x in range(0, width, _LANES):
        values = lanes_before(row, x, _LANES, width)
        chance = chances(counting(_LANES) + (first + x))
        score = zeros_like(converted(chance, np.int8)) + _MIN_SCORE
        for cut in range(_CUTS):
            lucky = converted(chance < luck[cut], np.int8)
            above = converted(values > cuts[cut], np.int8)
            equal = converted(values == cuts[cut], np.int8)
            score -= above | (equal & lucky)
        put_before(scores, x, score, width)


@helper
def _clear_unusable(
    row: Pointer, flags: Pointer, masked: bool, width: int, scores: Pointer, unusable: Pointer
) -> None:
    for x in range(0, width, _LANES):
        values = lanes_before(row, x, _LANES, width)
        missing = converted(values != values, np.int8)
        if masked:
            missing |= lanes_before(flags, x, _LANES, width) != 0
        put_before(unusable, x, missing & 1, width)
        put_before(scores, x, where(missing, 0, lanes_before(scores, x, _LANES, width)), width)


@compiled
def _score_images(
    like: NDArray[Any],
    pixels: Memory,
    mask: Memory,
    cuts: NDArray[Any],
    luck: NDArray[np.int32],
    salts: NDArray[np.uint32],
    varied: Mask,
    scores: NDArray[np.int8],
    unusable: NDArray[np.uint8],
) -> None:
    count, height, width = scores.shape
    for image in range(count):
        own_cuts, own_luck = advance(raw(cuts), _CUTS * image), advance(raw(luck), _CUTS * image)
        tied = False
        for cut in range(_CUTS):
            tied |= own_luck[cut] < _ALWAYS
        for y in range(height):
            row = row_of(like, pixels, image, y)
            at = (image * height + y) * width
            out = advance(raw(scores), at)
            if not varied[image]:
                clear_bytes(out, width)
            elif tied:
                _score_tied_row(row, width, own_cuts, own_luck, salts[image] + y * width, out)
            else:
                _score_row(row, width, own_cuts, out)
            if unusable.size:
                flags = flags_of(mask, image, y)
                missing = advance(raw(unusable), at)
                _clear_unusable(row, flags, mask[0] != 0, width, out, missing)


def rank_scores(batch: Batch, cuts: Ranked) -> tuple[NDArray[np.int8], Mask | None]:
    values, shape = Values.of(batch), batch.images.shape
    has_gaps = can_have_gaps(batch) and cuts.usable.min() < shape[1] * shape[2]
    scores = temporary(shape, np.int8)
    unusable = temporary(shape if has_gaps else (0, 0, 0), np.uint8)
    levels = np.array(cuts.value, values.like.dtype, order="C")
    luck, salts, varied = tie_rules(cuts)
    rules: tuple[Any, Any, Any] = np.ascontiguousarray(luck), salts, varied
    _score_images(*values.memory, levels, *rules, scores, unusable)
    return scores, unusable.view(bool) if has_gaps else None
