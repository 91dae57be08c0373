"""Write label images, numbered by each cluster's first pixel in raster order."""

import numpy as np
from numpy.typing import NDArray

from ..._runtime.cpu.jit import (
    Pointer,
    advance,
    clear_bytes,
    compiled,
    helper,
    popcount,
    raw,
    shift_down,
    word_at,
)
from ..._runtime.cpu.values import Memory
from ..._runtime.cpu.vectors import BITS_AFTER_FIRST, paint
from .forest import Forest, count_bits, forest_in, grow


@helper
def _number_upper_row(forest: Forest, at: int, stride: int, nodes: int, labels: int) -> int:
    """Number the new clusters that show in a band's upper row, and return the last label."""
    number, last = forest.size, 0
    for word in range(stride + 7 >> 3):
        row, new = word_at(forest.top, at + 8 * word), word_at(forest.starts, at + 8 * word)
        if stride - 8 * word < 8:
            row &= (1 << 8 * (stride & 7)) - 1
        runs = row & ~(row << 1 | shift_down(last, 63))
        last = row
        while runs:
            root = forest.parent[nodes + popcount(new & (runs ^ runs - 1))]
            runs &= runs - 1
            fresh = int(number[root] == 0)
            labels += fresh
            number[root] |= labels & -fresh
        nodes += popcount(new)
    return labels


@helper
def number_band(
    forest: Forest, at: int, stride: int, done: int, in_band: int, labels: int
) -> tuple[int, int]:
    """Put the labels of a band's nodes in `forest.size`, which must start at zero.

    `done` nodes and `labels` clusters come before it. Return the last label after each of its rows.
    """
    parent, number = forest.parent, forest.size
    for node in range(done + 1, done + in_band + 1):
        parent[node] = parent[parent[node]]  # Parents come earlier, so this is the root.
    labels = after_upper = _number_upper_row(forest, at, stride, done, labels)
    for node in range(done + 1, done + in_band + 1):
        known = number[parent[node]]
        labels += known == 0
        number[node] = known | labels & -int(known == 0)
    return after_upper, labels


@helper
def paint_row(target: Pointer, width: int, row: Pointer, starts: Pointer, number: Pointer) -> None:
    for byte in range(width >> 3):
        new = starts[byte]
        paint(target, 8 * byte, advance(number, int(new & 1)), BITS_AFTER_FIRST[new], row[byte])
        number = advance(number, popcount(new))
    for x in range(width & -8, width):
        number = advance(number, int(starts[x >> 3] >> (x & 7) & 1))
        target[x] = number[0] * (row[x >> 3] >> (x & 7) & 1)


@compiled
def write_labels(
    pixels: Memory,
    mask: Memory,
    rules: NDArray[np.int64],
    connectivity: int,
    bits: NDArray[np.uint8],
    nodes: NDArray[np.int32],
    out: NDArray[np.int32],
) -> None:
    """Fill `out`, which must be zero, treating each image as a single strip."""
    _, height, width = out.shape
    stride, bands = width // 8 + 1, (height + 1) // 2
    forest = forest_in(bits, nodes, stride)
    number = forest.size
    for image in range(len(out)):
        rule = advance(raw(rules), 4 * image * (len(rules) > 1))
        count = grow(forest, pixels, mask, rule, image, 0, height, width, connectivity)
        clear_bytes(number, 4 * count + 4)
        done, labels = 0, 0
        for band in range(bands):
            at = band * stride
            in_band = count_bits(advance(forest.starts, at), stride)
            if not in_band:
                continue
            labels = number_band(forest, at, stride, done, in_band, labels)[1]
            for y in range(2 * band, min(2 * band + 2, height)):
                target = advance(raw(out), (image * height + y) * width)
                row = advance(forest.bottom if y & 1 else forest.top, at)
                paint_row(target, width, row, advance(forest.starts, at), advance(number, done))
            done += in_band
