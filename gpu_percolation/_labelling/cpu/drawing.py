"""Draw black bits straight into packed rows. `oracle.uniforms` defines their random numbers."""

import numpy as np
from numpy.typing import NDArray

from ..._runtime.cpu.jit import advance, compiled, inlined, popcount, raw, shift_down, wide_product

_WORD = 0xFFFFFFFF
_REPAIR_GROUP = 8  # The first counter group that no pixel's number uses.


@inlined
def philox(word: int, group: int, trial: int, seed: int) -> tuple[int, int, int, int]:
    """Philox4x32-10 of the counter (word, group, trial) under the key `seed`."""
    a, b, c, d = word & _WORD, group & _WORD, trial & _WORD, shift_down(trial, 32)
    for step in range(10):
        key_0 = seed + step * 0x9E3779B9 & _WORD
        key_1 = shift_down(seed, 32) + step * 0xBB67AE85 & _WORD
        first, second = wide_product(a, 0xD2511F53), wide_product(c, 0xCD9E8D57)
        a, c = shift_down(second, 32) ^ b ^ key_0, shift_down(first, 32) ^ d ^ key_1
        b, d = second, first
    return a & _WORD, b & _WORD, c & _WORD, d & _WORD


@inlined
def _compare(
    word: int, group: int, trial: int, seed: int, level: int, black: int, undecided: int
) -> tuple[int, int]:
    """Compare four more bits of 32 pixels' numbers with the level."""
    numbers = philox(word, group, trial, seed)
    for plane in range(4):
        level_bit = -(level >> 31 - 4 * group - plane & 1)
        black |= undecided & ~numbers[plane] & level_bit
        undecided &= ~(numbers[plane] ^ level_bit)
    return black, undecided


@compiled
def draw(
    images: NDArray[np.uint32],
    width: int,
    level: int,
    seed: int,
    first: int,
    work: NDArray[np.int64],
) -> None:
    """Fill (N, H, words) uint32s with trials from `first` on. `work` holds at least one row."""
    height, per_row = images.shape[1], width + 31 >> 5
    rows_at_once = len(work) // per_row
    states, all_black = raw(work), -(level >> 32) & _WORD
    for image in range(len(images)):
        trial = first + image
        for start in range(0, height, rows_at_once):
            rows = min(rows_at_once, height - start)
            # Eight bits decide nearly every pixel, and this loop is vectorised.
            for i in range(rows * per_row):
                word = start * per_row + i
                black, undecided = _compare(word, 0, trial, seed, level, all_black, _WORD)
                black, undecided = _compare(word, 1, trial, seed, level, black, undecided)
                states[i] = black | undecided << 32
            for i in range(rows * per_row):
                if states[i] >> 32:
                    word, black, undecided = (
                        start * per_row + i,
                        states[i],
                        shift_down(states[i], 32),
                    )
                    group = 2
                    while undecided and group < 8:
                        black, undecided = _compare(
                            word, group, trial, seed, level, black, undecided
                        )
                        group += 1
                    states[i] = black
            for y in range(rows):
                row = advance(raw(images), (image * height + start + y) * images.shape[2])
                for column in range(per_row):
                    row[column] = states[y * per_row + column]
                row[width >> 5] &= (1 << (width & 31)) - 1


@compiled
def fix_count(
    images: NDArray[np.uint32],
    kept: NDArray[np.uint32],
    width: int,
    count: int,
    seed: int,
    first: int,
) -> None:
    """Flip random pixels until exactly `count` are black.

    No pixel is favoured before or after, so every choice of `count` pixels is equally likely.
    """
    height = images.shape[1]
    for image in range(len(images)):
        bits, excess = images[image], -count
        for word in bits.ravel():
            excess += popcount(word)
        attempt = 0
        while excess:
            numbers = philox(attempt, _REPAIR_GROUP + (attempt >> 32), first + image, seed)
            attempt += 1
            y = (numbers[0] << 31 ^ numbers[1]) % height
            x = (numbers[2] << 31 ^ numbers[3]) % width
            bit = 1 << (x & 31)
            usable = not len(kept) or kept[y, x >> 5] & bit != 0
            if usable and (bits[y, x >> 5] & bit != 0) == (excess > 0):
                bits[y, x >> 5] ^= bit
                excess -= 1 if excess > 0 else -1
