"""The table of clusters, with no label image.

A first pass counts each image's rows, so that the second can write them in their final place.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._runtime.batch import Batch
from ..._runtime.cpu.jit import (
    Pointer,
    advance,
    clear_bytes,
    compiled,
    helper,
    raw,
    trailing_zeros,
    word_at,
)
from ..._runtime.cpu.scratch import scratch
from ..._runtime.cpu.values import Memory, Values, memory_of, readable, row_of
from ..._runtime.cpu.vectors import add_4, raise_4
from ..._runtime.rule import rules_for
from ..._support import threads
from ..._support.arrays import Floats
from ..oracle import Table
from .forest import count_bits, forest_in, grow, workspace
from .numbering import number_band, paint_row
from .ranking import rank

# Each cluster has a record of eight float64s: four sums, and then four maxima.
_SIZE, _ROWS, _COLUMNS, _MASS, _MINUS_LEFT, _LAST_COLUMN, _LAST_ROW, _PEAK = range(8)
_RECORD = 8


@compiled
def _count(
    pixels: Memory,
    mask: Memory,
    rules: NDArray[np.int64],
    settings: tuple[int, int, int, int],
    bits: NDArray[np.uint8],
    nodes: NDArray[np.int32],
    counts: NDArray[np.int64],
) -> None:
    """Write each image's numbers of clusters and of kept ones."""
    height, width, connectivity, min_size = settings
    forest = forest_in(bits, nodes, width // 8 + 1)
    for image in range(len(counts)):
        rule = advance(raw(rules), 4 * image * (len(rules) > 1))
        found = 0
        kept = 0
        for node in range(
            1, 1 + grow(forest, pixels, mask, rule, image, 0, height, width, connectivity)
        ):
            is_root = forest.parent[node] == node
            found += is_root
            kept += is_root & (forest.size[node] >= min_size)
        counts[image, 0], counts[image, 1] = found, kept


@helper
def _add_row(
    bits: Pointer,
    labels: Pointer,
    values: Pointer,
    y: int,
    width: int,
    level: float,
    sign: float,
    records: Pointer,
) -> None:
    for first in range(0, width, 64):
        word = word_at(bits, first >> 3)
        word &= -1 if first + 64 <= width else (1 << (width - first)) - 1
        while word:
            x = first + trailing_zeros(word)
            word &= word - 1
            record = advance(records, _RECORD * labels[x])
            value = np.float64(values[x])
            column = float(x)
            add_4(record, 1.0, float(y), column, value - level)
            raise_4(advance(record, _MINUS_LEFT), -column, column, float(y), sign * value)


@helper
def _write_rows(
    records: Pointer,
    tops: Pointer,
    count: int,
    min_size: int,
    sign: float,
    image: int,
    row: int,
    table: Table,
) -> None:
    for label in range(1, count + 1):
        record = advance(records, _RECORD * label)
        if record[_SIZE] >= min_size:
            raw(table.image)[row], raw(table.label)[row] = image, label
            raw(table.size)[row] = np.int64(record[_SIZE])
            box, centroid = advance(raw(table.box), 4 * row), advance(raw(table.centroid), 2 * row)
            box[0], box[1] = tops[label], np.int64(-record[_MINUS_LEFT])
            box[2], box[3] = np.int64(record[_LAST_ROW]) + 1, np.int64(record[_LAST_COLUMN]) + 1
            centroid[0] = record[_ROWS] / record[_SIZE]
            centroid[1] = record[_COLUMNS] / record[_SIZE]
            raw(table.peak)[row], raw(table.mass)[row] = sign * record[_PEAK], sign * record[_MASS]
            row += 1


@compiled
def _fill(
    source: tuple[Memory, Memory, NDArray[np.int64]],
    like: NDArray[Any],
    values: Memory,
    settings: tuple[int, int, int, int],
    sign: float,
    levels: Floats,
    first_image: int,
    first_rows: NDArray[np.int64],
    room: tuple[NDArray[np.uint8], NDArray[np.int32], Floats, NDArray[np.int32]],
    table: Table,
) -> None:
    (pixels, mask, rules), (height, width, connectivity, min_size) = source, settings
    stride = width // 8 + 1
    records = raw(room[2])
    row_labels = raw(room[3])
    forest = forest_in(room[0], room[1], stride)
    tops = advance(row_labels, width)
    for image in range(len(levels)):
        if first_rows[image] == first_rows[image + 1]:
            continue
        rule = advance(raw(rules), 4 * image * (len(rules) > 1))
        count = grow(forest, pixels, mask, rule, image, 0, height, width, connectivity)
        clear_bytes(forest.size, 4 * count + 4)
        done, labels = 0, 0
        for top in range(0, height, 2):
            at, before = top // 2 * stride, labels
            in_band = count_bits(advance(forest.starts, at), stride)
            if not in_band:
                continue
            upper, labels = number_band(forest, at, stride, done, in_band, labels)
            for label in range(before + 1, labels + 1):
                tops[label] = top + (label > upper)
                for field in range(_RECORD):
                    records[_RECORD * label + field] = 0 if field < _MINUS_LEFT else -np.inf
            for y in range(top, min(top + 2, height)):
                bits = advance(forest.bottom if y & 1 else forest.top, at)
                paint_row(
                    row_labels, width, bits, advance(forest.starts, at), advance(forest.size, done)
                )
                row = row_of(like, values, image, y)
                _add_row(bits, row_labels, row, y, width, levels[image], sign, records)
            done += in_band
        _write_rows(
            records, tops, labels, min_size, sign, first_image + image, first_rows[image], table
        )


def tabulate(batch: Batch, connectivity: int, min_size: int, weighed: bool = True) -> Table:
    """Unless `weighed`, masses are measured from 0, which saves finding a median."""
    count, height, width = batch.images.shape
    settings = (height, width, connectivity, min_size)
    spans = threads.shares(count, height * width)
    counts = np.empty((count, 2), np.int64)
    bands = (height + 1) // 2

    def count_rows(span: slice) -> None:
        part = readable(batch.part(span))
        source = memory_of(part.images), memory_of(part.exclude), rules_for(part)
        _count(*source, settings, *workspace(bands, width), counts[span])

    def fill_rows(span: slice) -> None:
        rows = first_rows[span.start : span.stop + 1]
        if rows[0] == rows[-1]:
            return
        part = readable(batch.part(span))
        most = int(counts[span, 0].max()) + 1
        source = (memory_of(part.images), memory_of(part.exclude), rules_for(part))
        values = Values.of(part)
        levels = np.zeros(len(part.images))
        if weighed:
            background = rank(part, [0.5], white_only=True)
            levels[:] = np.where(background.usable > 0, background.value, 0).ravel()
        records = scratch("records", _RECORD * (most + 1), np.float64)
        records = records[-records.ctypes.data % 64 // 8 :]  # Each then fills one cache line.
        room = *workspace(bands, width), records, scratch("row_labels", width + most, np.int32)
        sign = -1.0 if batch.dark else 1.0
        _fill(source, *values.memory[:2], settings, sign, levels, span.start, rows, room, table)

    threads.run_all(count_rows, spans)
    first_rows = np.concatenate([[0], np.cumsum(counts[:, 1])])
    table = Table.empty(int(first_rows[-1]), np)
    threads.run_all(fill_rows, spans)
    return table
