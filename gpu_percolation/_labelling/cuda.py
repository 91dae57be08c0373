"""The "cuda" backend: the raw kernels of kernels/labelling/, launched through CuPy."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import cupy
import numpy as np

from .._runtime.batch import NO_STOP, Batch
from .._runtime.cuda import arguments, chunks
from .._runtime.cuda.loader import WARPS, blocks_for, launch
from .._runtime.rule import rule_for_all
from .._support.arithmetic import ceil_div
from .._support.arrays import Array, device_of, to_host
from .lattice import Lattice
from .oracle import Ranked, Table

_RIM_BYTES = 4 * arguments.TILE  # one for each pixel along a tile's sides
BORDER_CLUSTERS = 128  # A tile's rim of 252 pixels can touch at most 126.


def _measure(
    kernel: str, source: tuple[Any, ...], grid: Array, tiles: int, out: Array, size: int
) -> None:
    """Run one of the two tile kernels, then merge across the tiles if an image has several."""
    run = functools.partial(launch, "labelling/largest.cu", pixel=size)
    total = tiles * len(out)
    exporting = tiles * len(out) if tiles > 1 else 0
    scratch = cupy.empty(exporting * (_RIM_BYTES + 8 * BORDER_CLUSTERS), np.uint8)
    parent = scratch.data.ptr + exporting * _RIM_BYTES
    sizes = parent + exporting * 4 * BORDER_CLUSTERS
    borders = arguments.struct(np.int64, scratch.data.ptr, parent, sizes)
    run(kernel, total, *source, grid, borders, out)
    if exporting:
        run("join_borders", total, grid, borders, out)
        run("sum_borders", ceil_div(total, WARPS), grid, borders, np.int32(total), out)


def largest(batch: Batch, connectivity: int, stop_at: int) -> Array:
    shape = batch.images.shape
    grid = arguments.grid(shape, connectivity, stop_at)
    tiles = arguments.tiles_in(shape)

    def work(part: Batch, out: Array) -> None:
        source, _rules = arguments.batch_struct(part)
        _measure("measure_tiles", (source,), grid, tiles, out, part.images.itemsize)

    return chunks.run(batch, (), np.int32, work)


def largest_in_words(words: Array, shape: tuple[int, ...], connectivity: int) -> Array:
    """Take images that are bits already, with the axes (image, tile, thread)."""
    grid = arguments.grid(shape, connectivity)
    out = cupy.zeros(len(words), np.int32)

    def work(span: slice) -> None:
        _measure("measure_words", (words[span],), grid, words.shape[1], out[span], 1)

    chunks.in_chunks(len(words), chunks.MAX_TILES // words.shape[1], work)
    return out


def label(batch: Batch, connectivity: int) -> Array:
    shape = batch.images.shape[1:]
    grid = arguments.grid(shape, connectivity)
    tiles = arguments.tiles_in(shape)
    run = functools.partial(launch, "labelling/label.cu", pixel=batch.images.itemsize)
    blocks = blocks_for(shape[0] * shape[1])
    extent = np.uint32(shape[0] * shape[1]), np.uint32(blocks)

    def work(part: Batch, out: Array) -> None:
        source, _rules = arguments.batch_struct(part)
        roots, counts = cupy.empty((2, len(out) * blocks * WARPS), np.int32)
        run("label_tiles", len(out) * tiles, source, grid, out)
        run("join_seams", len(out) * tiles, grid, out)
        run("mark_roots", len(out) * blocks, out, *extent, roots, counts)
        running_counts = cupy.cumsum(counts, dtype=np.int32)
        run("number_pixels", len(out) * blocks, out, *extent, roots, running_counts)

    return chunks.run(batch, shape, np.int32, work)


def simulate(lattice: Lattice, level: int, seed: int, trials: range) -> Array:
    grid = arguments.grid(lattice.shape, lattice.connectivity)
    tiles = arguments.tiles_in(lattice.shape)
    sizes = np.empty(len(trials), np.int32)
    words = ceil_div(lattice.shape[1], 32)
    kept = np.uint64(0) if lattice.exclude is None else cupy.asarray(lattice.kept_bits(words))

    def work(span: slice) -> None:
        out = cupy.zeros(len(trials[span]), np.int32)
        source = np.uint64(trials[span][0]), np.uint64(seed), np.uint64(level), kept
        _measure("simulate_tiles", source, grid, tiles, out, 1)
        sizes[span] = out.get()

    chunks.in_chunks(len(trials), chunks.MAX_TILES // tiles, work)
    return sizes


def self_test() -> None:
    """Raise unless a kernel compiles, runs and gives the right answer."""
    size = largest(Batch(np.ones((1, 2, 3), np.float32), 1), 4, NO_STOP)[0]
    if size != 6:
        raise RuntimeError(f"a test image of 6 black pixels gave {size}")


def describe() -> str:
    properties = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
    name = properties["name"].decode()
    capability = cupy.cuda.Device().compute_capability
    return f"{name}, sm_{capability}, CuPy {cupy.__version__}"


BIN_BITS = 11  # of a key in each pass, so that a block's histogram is 8 KiB of shared memory
MAX_CUTS = 8  # order statistics at once, as many as the rank scores need
_PROGRESS_BYTES = 24 * MAX_CUTS + 4 * (1 << BIN_BITS) + 8
_MAX_IMAGES = 4096  # in a chunk: 34 MB of scratch


def _digits(key_bits: int, cuts: int) -> Iterator[tuple[int, int]]:
    """Yield each digit's shift and width, from the top. After the first, cuts share the bins."""
    shift, bits = key_bits, BIN_BITS
    while shift:
        bits = min(bits, shift)
        shift -= bits
        yield shift, bits
        bits = BIN_BITS - (cuts - 1).bit_length()


def rank(batch: Batch, shares: Sequence[float], white_only: bool = False) -> Ranked:
    """By the radix selection of rank.cu."""
    batch = chunks.upload(batch)
    count, dtype = len(batch.images), batch.images.dtype
    everything = rule_for_all(dtype)
    height, width, blocks = arguments.rows(batch)
    cuts = arguments.struct(np.float64, *shares, *[0] * (MAX_CUTS - len(shares)))
    shared = np.int32(height), np.int32(width), arguments.struct(np.int64, *everything), cuts

    def work(span: slice) -> None:
        part = batch.part(span)
        source, _rules = arguments.batch_struct(part, None if white_only else everything)
        progress = cupy.zeros((len(part.images), _PROGRESS_BYTES), np.uint8)
        results = arguments.addresses(*(column[span] for column in ranked))
        for digit in _digits(8 * dtype.itemsize, len(shares)):
            settings = (*digit, len(shares), batch.dark, white_only, blocks)
            own = arguments.struct(np.int32, *settings), progress, results
            total = len(part.images) * blocks
            launch(
                "labelling/rank.cu",
                "count_digits",
                total,
                source,
                *shared,
                *own,
                pixel=dtype.itemsize,
            )

    with device_of(batch.images):
        shape = (count, len(shares))
        ranked = Ranked(cupy.empty(shape, dtype), *cupy.empty((3, *shape), np.int64))
        chunks.in_chunks(count, min(_MAX_IMAGES, ceil_div(chunks.MAX_TILES, blocks)), work)
    return ranked


_MAX_PIXELS = 1 << 26  # in a chunk: 540 MB of scratch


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
    """It waits once a chunk, to learn the table's length."""
    tables = []

    def work(span: slice) -> None:
        tables.append(
            _tabulate_chunk(chunks.upload(batch.part(span)), connectivity, min_size, span.start)
        )

    with device_of(batch.images):
        chunks.in_chunks(len(batch.images), _MAX_PIXELS // batch.images[0].size, work)
        return (
            tables[0]
            if len(tables) == 1
            else Table(*map(cupy.concatenate, zip(*tables, strict=True)))
        )
