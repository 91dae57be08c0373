"""The "cuda" backend: the raw kernels of kernels/, launched through CuPy."""

import functools
from typing import Any

import cupy
import numpy as np

from ..._support.arrays import Array
from ..protocol import NO_STOP, Batch, Lattice
from . import arguments, chunks
from .loader import WARPS, blocks_for, launch
from .ranking import rank
from .tabulating import tabulate

__all__ = ["label", "largest", "rank", "simulate", "tabulate"]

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
        run("sum_borders", -(-total // WARPS), grid, borders, np.int32(total), out)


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

    chunks.in_chunks(len(words), chunks.MOST_TILES // words.shape[1], work)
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
    words = -(-lattice.shape[1] // 32)
    kept = np.uint64(0) if lattice.exclude is None else cupy.asarray(lattice.kept_bits(words))

    def work(span: slice) -> None:
        out = cupy.zeros(len(trials[span]), np.int32)
        source = np.uint64(trials[span][0]), np.uint64(seed), np.uint64(level), kept
        _measure("simulate_tiles", source, grid, tiles, out, 1)
        sizes[span] = out.get()

    chunks.in_chunks(len(trials), chunks.MOST_TILES // tiles, work)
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
