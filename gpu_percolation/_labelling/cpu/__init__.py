"""The "cpu" backend: bit-packed rows, vector compares and union-find, compiled by Numba."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._runtime.batch import NO_STOP, Batch
from ..._runtime.cpu.packing import ALREADY_BITS
from ..._runtime.cpu.scratch import scratch
from ..._runtime.cpu.values import NO_MEMORY, memory_of, readable
from ..._runtime.rule import as_int64, rule_for, rules_for
from ..._support import threads
from ..._support.arrays import Array
from ..lattice import Lattice
from . import drawing, strips
from .forest import workspace
from .numbering import write_labels
from .ranking import rank
from .tabulating import tabulate

__all__ = ["label", "largest", "rank", "simulate", "tabulate"]

_ANY_RULE = np.array([[0, 0, 0, 1]], np.int64)


def _largest_in_frame(
    frame: Batch, rule: NDArray[np.int64], layout: strips.Layout, connectivity: int, stop_at: int
) -> int:
    """Share one frame's strips among the threads."""
    seams = np.empty(strips.seam_shape(layout), np.int32)
    sizes = np.zeros((layout.strips, 1), np.int32)
    source = memory_of(frame.images), memory_of(frame.exclude), rule

    def work(part: slice) -> None:
        if sizes.max() < stop_at:
            strips.measure_strips(
                *source, layout, connectivity, stop_at, sizes[part.start], (part, seams)
            )

    parts = threads.shares(layout.strips, 2 * layout.step * layout.width)
    threads.run_all(work, parts)
    best = int(sizes.max())
    for part in parts[1:] if best < stop_at else ():
        best = max(best, strips.stitch(seams, layout.width, part.start - 1, part.start + 1))
    return min(best, stop_at)


def _rules_in(rules: NDArray[np.int64], span: slice) -> NDArray[np.int64]:
    return rules[span] if len(rules) > 1 else rules


def largest_of_small(
    image: NDArray[Any], threshold: float, dark: bool, connectivity: int, stop_at: int
) -> Array:
    """Take as few steps as Python allows."""
    size = np.empty(1, np.int32)
    rules = rule_for(image.dtype, threshold, dark)
    pixels = (image.ctypes.data, 0, image.strides[0], image.itemsize)
    strips.measure_strips(
        pixels, NO_MEMORY, rules, strips.layout_for(*image.shape), connectivity, stop_at, size
    )
    return size[0]


def largest(batch: Batch, connectivity: int, stop_at: int) -> NDArray[np.int32]:
    count, height, width = batch.images.shape
    rules = rules_for(batch)
    layout = strips.layout_for(height, width)
    sizes = np.empty(count, np.int32)

    def work(span: slice) -> None:
        part = readable(batch.part(span))
        source = memory_of(part.images), memory_of(part.exclude), _rules_in(rules, span)
        strips.measure_strips(*source, layout, connectivity, stop_at, sizes[span])

    if batch.images.size <= threads.JOB_PIXELS:
        work(slice(0, count))
        return sizes
    # Large frames that would leave threads idle are each shared among them.
    whole = count - count % threads.available() if height * width > threads.JOB_PIXELS else count
    threads.run_all(work, threads.shares(whole, height * width))
    for index in range(whole, count):
        one = slice(index, index + 1)
        frame, rule = readable(batch.part(one)), _rules_in(rules, one)
        sizes[index] = _largest_in_frame(frame, rule, layout, connectivity, stop_at)
    return sizes


def label(batch: Batch, connectivity: int) -> NDArray[np.int32]:
    count, height, width = batch.images.shape
    rules = rules_for(batch)
    labels = np.zeros(batch.images.shape, np.int32)

    def work(span: slice) -> None:
        part = readable(batch.part(span))
        source = memory_of(part.images), memory_of(part.exclude), _rules_in(rules, span)
        write_labels(*source, connectivity, *workspace((height + 1) // 2, width), labels[span])

    threads.run_all(work, threads.shares(count, height * width))
    return labels


def simulate(
    lattice: Lattice, level: int, seed: int, trials: range, black_count: int | None = None
) -> NDArray[np.int32]:
    """Follow the definition; with `black_count`, make exactly that many pixels black."""
    height, width = lattice.shape
    layout, key = strips.layout_for(height, width), as_int64(seed)
    sizes = np.empty(len(trials), np.int32)
    words = width // 32 + 1
    kept = np.zeros((0, 0), np.uint32) if lattice.exclude is None else lattice.kept_bits(words)

    def work(span: slice) -> None:
        bits = scratch("drawn", len(trials[span]) * height * words, np.uint32)
        bits, first = bits.reshape(-1, height, words), trials[span][0]
        drawing.draw(bits, width, level, key, first, scratch("states", max(1024, words), np.int64))
        if len(kept):
            bits &= kept
        if black_count is not None:
            drawing.fix_count(bits, kept, width, black_count, key, first)
        memory = (*memory_of(bits)[:3], ALREADY_BITS)
        strips.measure_strips(
            memory, NO_MEMORY, _ANY_RULE, layout, lattice.connectivity, NO_STOP, sizes[span]
        )

    threads.run_all(work, threads.shares(len(trials), height * max(width, 32)))
    return sizes
