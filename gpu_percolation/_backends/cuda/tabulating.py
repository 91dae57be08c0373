"""The table of clusters on the device. It waits once a chunk, to learn the table's length."""

import cupy
import numpy as np

from ..._support.arithmetic import ceil_div
from ..._support.arrays import device_of, to_host
from ..protocol import Batch, Table
from . import arguments, chunks
from .loader import blocks_for, launch
from .ranking import rank

_MOST_PIXELS = 1 << 26  # in a chunk: 540 MB of scratch


def _tabulate_chunk(batch: Batch, connectivity: int, min_size: int, first_image: int) -> Table:
    (count, height, width), dtype = batch.images.shape, batch.images.dtype
    source, _rules = arguments.batch_struct(batch)
    grid = arguments.grid((height, width), connectivity)
    tiles = arguments.tiles_in((height, width))
    words = cupy.empty((count, height * ceil_div(width, 32)), np.uint32)
    blocks = count * blocks_for(words.shape[1])
    parent, size = cupy.empty((2, batch.images.size), np.int32)
    before = cupy.zeros((blocks + 2, 2), np.int32)  # The last row counts the finished blocks.
    forest = arguments.addresses(words, parent, size, before, before[-1])

    def run(kernel: str, blocks: int, *own: object) -> None:
        launch("labelling/clusters.cu", kernel, blocks, *own, pixel=dtype)

    run("find_runs", count * tiles, source, grid, forest)
    run("join_runs", count * tiles, grid, forest)
    run("sum_runs", blocks, grid, forest)
    run("count_roots", blocks, grid, forest, np.int64(min_size))
    rows = int(to_host(before[blocks])[1])
    table = Table.empty(rows, cupy)
    if rows:
        background = rank(batch, [0.5], white_only=True)
        columns = arguments.addresses(*table)
        sign = np.float64(-1 if batch.dark else 1)
        run("start_rows", blocks, grid, forest, np.int64(min_size), np.int64(first_image), columns)
        run(
            "add_runs",
            blocks,
            source,
            grid,
            forest,
            sign,
            background.value,
            background.usable,
            columns,
        )
        run("finish_rows", blocks_for(rows), np.int32(rows), sign, columns)
    return table


def tabulate(batch: Batch, connectivity: int, min_size: int) -> Table:
    tables = []

    def work(span: slice) -> None:
        tables.append(
            _tabulate_chunk(chunks.upload(batch.part(span)), connectivity, min_size, span.start)
        )

    with device_of(batch.images):
        chunks.in_chunks(len(batch.images), _MOST_PIXELS // batch.images[0].size, work)
        return (
            tables[0]
            if len(tables) == 1
            else Table(*map(cupy.concatenate, zip(*tables, strict=True)))
        )
