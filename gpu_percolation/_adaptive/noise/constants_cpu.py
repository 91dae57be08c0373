"""`constants.py` for the CPU, on masks that are packed into bits."""

import numpy as np

from ..._numerics import robust
from ..._runtime.cpu.jit import Pointer, compiled, helper, popcount, raw, shift_down, word_at
from ..._runtime.cpu.values import line
from ..._support.arithmetic import ceil_div
from ..._support.arrays import Array
from . import constants
from .constants import TILE, Neighbours

_MAX_RUN = 32  # bits. Words are read at every 32nd, so one of them holds such a run whole.


def _packed(mask: Array) -> Array:
    """Each row is followed by an empty word, and the last by an empty row."""
    bits = np.zeros((len(mask) + 1, ceil_div(mask.shape[1], 8) + 8), np.uint8)
    bits[:-1, :-8] = np.packbits(mask, axis=1, bitorder="little")
    return bits


@compiled
def _tie_shares(usable: Array, across: Array, down: Array, out: Array) -> int:
    """Write the share of each tile that is not constant. A tile's row is one byte."""
    height, count = len(usable) - 1, 0
    for top in range(0, height, TILE):
        for byte in range(usable.shape[1] - 8):
            pairs = equal = 0
            for y in range(top, min(top + TILE, height)):
                own, row = line(usable, y)[byte], word_at(line(usable, y), byte)
                pairs += popcount(own & row >> 1 | (own & line(usable, y + 1)[byte]) << 8)
                equal += popcount(line(across, y)[byte] | line(down, y)[byte] << 8)
            raw(out)[count] = equal / pairs
            count += equal < pairs
    return count


def tie_chance(neighbours: Neighbours) -> float:
    height, width = neighbours.usable.shape
    shares = np.empty(ceil_div(height, TILE) * ceil_div(width, TILE))
    usable, across, down = map(_packed, neighbours)
    count = _tie_shares(usable, across, down, shares)
    return robust.median(shares[:count]) if count else 1.0


@helper
def _runs(row: Pointer, byte: int, length: int) -> int:
    """Return the bits of a word at which so many set bits start."""
    word, done = word_at(row, byte), 1
    while done < length:
        shift = min(done, length - done)
        word &= shift_down(word, shift)
        done += shift
    return int(word)


@compiled
def _may_have_window(across: Array, down: Array, side: int, length: int) -> bool:
    height = len(across) - 1
    for y in range(height):
        for byte in range(0, across.shape[1] - 8, _MAX_RUN // 8):
            if _runs(line(across, y), byte, min(length - 1, _MAX_RUN)):
                return True
            square, column = _runs(line(across, y), byte, side - 1), -1
            for done in range(1, height - y):
                column &= word_at(line(down, y + done - 1), byte)
                if square:
                    square &= column & _runs(line(across, y + done), byte, side - 1)
                if (square and done == side - 1) or (column and done == length - 1):
                    return True
                if not column:
                    break
    return False


def constant_regions(neighbours: Neighbours, side: int, line: int) -> Array:
    """Most images have none, which is much quicker to see than where they are."""
    if _may_have_window(_packed(neighbours.across), _packed(neighbours.down), side, line):
        return constants.constant_regions.on("numpy")(neighbours, side, line)
    return np.zeros(neighbours.usable.shape, bool)
