"""The "cpu" backend: bit-packed rows, vector compares and union-find, compiled by Numba."""

import numpy as np

from ..._support import threads
from ..._support.arrays import Array
from ..protocol import NO_STOP, Batch, Lattice
from ..rule import rules_for
from . import drawing, planes, strips
from .forest import workspace
from .jit import as_int64
from .numbering import write_labels
from .ranking import rank

__all__ = ["label", "largest", "rank", "simulate"]


def _jobs(count: int, shape: tuple[int, ...]) -> list[slice]:
    return threads.spans(count, planes.JOB_PIXELS // (shape[-2] * max(shape[-1], 8)))


def _largest_in_frame(
    batch: Batch, rules: Array, index: int, layout: strips.Layout, connectivity: int, stop_at: int
) -> int:
    """Take one large frame a few strips at a time, on as many threads as are free."""
    seams = np.empty(strips.seam_shape(layout), np.int32)
    sizes = np.zeros(layout.strips, np.int32)
    stopped = False

    def work(part: slice) -> None:
        nonlocal stopped
        if not stopped:
            rows = slice(2 * part.start * layout.step, 2 * part.stop * layout.step + 2)
            bits = planes.pack_black(batch, rules, slice(index, index + 1), rows)
            ahead = planes.address_after(batch.images, index, rows.stop)
            strips.survey(bits, layout, connectivity, stop_at, sizes[part], ahead, (part, seams))
            stopped = stopped or sizes[part.start] >= stop_at

    threads.run_all(work, threads.spans(layout.strips, 1))
    if stopped:
        return stop_at
    return min(stop_at, max(sizes.max(), strips.stitch(seams, layout.width, layout.strips)))


def largest(batch: Batch, connectivity: int, stop_at: int) -> Array:
    count, height, width = batch.images.shape
    rules, layout = rules_for(batch), strips.layout_for(height, width)
    sizes = np.empty(count, np.int32)

    def small_images(span: slice) -> None:
        bits = planes.pack_black(batch, rules, span)
        ahead = planes.address_after(batch.images, span.stop - 1, height)
        strips.survey(bits, layout, connectivity, stop_at, sizes[span], ahead)

    def large_frame(index: int) -> None:
        sizes[index] = _largest_in_frame(batch, rules, index, layout, connectivity, stop_at)

    if layout.strips == 1:
        threads.run_all(small_images, _jobs(count, batch.images.shape))
    else:
        spare = count % threads.available()  # These frames are each shared among the threads.
        threads.run_all(large_frame, range(spare, count))
        for index in range(spare):
            large_frame(index)
    return sizes


def label(batch: Batch, connectivity: int) -> Array:
    count, height, width = batch.images.shape
    rules, labels = rules_for(batch), np.zeros(batch.images.shape, np.int32)

    def work(span: slice) -> None:
        bits = planes.pack_black(batch, rules, span)
        write_labels(bits, connectivity, *workspace((height + 1) // 2, width), labels[span])

    threads.run_all(work, _jobs(count, labels.shape))
    return labels


def simulate(
    lattice: Lattice, level: int, seed: int, trials: range, black_count: int | None = None
) -> Array:
    """Follow the protocol; with `black_count`, make exactly that many pixels black."""
    height, width = lattice.shape
    layout, key = strips.layout_for(height, width), as_int64(seed)
    sizes = np.empty(len(trials), np.int32)
    kept = np.empty((0, 2, 0), np.uint8)
    if lattice.exclude is not None:
        kept = planes.pack_kept(lattice.exclude[None]).copy()

    def work(span: slice) -> None:
        bits, first = planes.empty_planes("planes", len(sizes[span]), height, width), trials[span][0]
        states = planes.scratch("states", max(1024, width // 32 + 1), np.int64)
        drawing.draw(bits, height, width, level, key, first, states)
        if len(kept):
            bits &= kept
        if black_count is not None:
            drawing.fix_count(bits, kept, height, width, black_count, key, first)
        strips.survey(bits, layout, lattice.connectivity, NO_STOP, sizes[span])

    threads.run_all(work, threads.spans(len(trials), 4 * planes.JOB_PIXELS // (height * max(width, 8))))
    return sizes
