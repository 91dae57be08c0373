"""Threshold pixels into bits.

A strip is two planes of bytes: its even rows and its odd rows. Rows 2i and 2i + 1 make band i.
A row takes `row_bytes(width)` bytes, lowest bit first, and ends in at least one white bit, so that
a plane can be read as one long stream in which no run crosses from a row to the next.
"""

from ..rule import ANY, FOLD, LOW, SPAN
from .jit import Pointer, advance, bytes_at, clear_bytes, copy_bytes, helper, set_word
from .values import Memory
from .vectors import test_1, test_8, test_64

ALREADY_BITS = 0  # As the bytes in a pixel: the rows are packed.


def row_bytes(width: int) -> int:
    return width // 8 + 1


@helper
def _pack_row(
    pixel: tuple[int, ...], row: Pointer, width: int, low: int, span: int, fold: int, bits: Pointer
) -> None:
    if fold:
        for word in range(width >> 6):
            set_word(bits, 8 * word, test_64(pixel, row, 64 * word, low, span, fold))
    else:
        for word in range(width >> 6):
            set_word(bits, 8 * word, test_64(pixel, row, 64 * word, low, span))
    x, tail = width & -64, 0
    while x + 8 <= width:
        tail |= test_8(pixel, row, x, low, span, fold) << (x & 63)
        x += 8
    if x < width and x:
        tail |= test_8(pixel, row, width - 8, low, span, fold) >> 8 + x - width << (x & 63)
    elif x < width:
        for x in range(width):
            tail |= test_1(pixel, row, x, low, span, fold) << x
    set_word(bits, width >> 6 << 3, tail)  # What overhangs is white, and the next row replaces it.


@helper
def pack(
    memory: Memory,
    image: int,
    first_row: int,
    rows: int,
    width: int,
    rule: Pointer,
    top: Pointer,
    bottom: Pointer,
) -> None:
    """Fill two planes with the pixels of some rows that meet the rule, and a white word after."""
    address, image_stride, row_stride, size = memory
    low = rule[LOW]
    span = rule[SPAN]
    fold = rule[FOLD]
    stride = width // 8 + 1
    for y in range(rows + (rows & 1)):
        row = bytes_at(address + image * image_stride + (first_row + y) * row_stride)
        bits = advance(bottom if y & 1 else top, (y >> 1) * stride)
        if y == rows or not rule[ANY]:
            clear_bytes(bits, stride)
        elif size == 4:
            _pack_row((0, 0, 0, 0), row, width, low, span, fold, bits)
        elif size == 1:
            _pack_row((0,), row, width, low, span, fold, bits)
        elif size == 2:
            _pack_row((0, 0), row, width, low, span, fold, bits)
        elif size == 8:
            _pack_row((0, 0, 0, 0, 0, 0, 0, 0), row, width, low, span, fold, bits)
        else:
            copy_bytes(bits, row, stride)
    set_word(top, (rows + 1 >> 1) * stride, 0)
    set_word(bottom, (rows + 1 >> 1) * stride, 0)
