"""The largest cluster, from strips small enough to stay in the cache.

Neighbouring strips share one band, the seam, whose nodes are the same in both. A strip exports a
slot for each node on its two seams, and stitching unites the two slots of every such node. Strips
are independent until then, so threads can share one frame.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.cpu.jit import Pointer, advance, compiled, helper, raw
from ..._runtime.cpu.scratch import scratch
from ..._runtime.cpu.values import Memory
from ..._support.arithmetic import ceil_div
from .forest import Forest, count_bits, find, forest_in, grow, unite, workspace

STRIP_PIXELS = 1 << 16
MIN_BANDS = 24  # Fewer would spend too much on the seams.
_MAX_STRIP_PIXELS = 1 << 23


class Layout(NamedTuple):
    height: int
    width: int
    step: int  # Strip i holds bands i × step to (i + 1) × step, both included.
    strips: int


@functools.lru_cache(maxsize=256)
def layout_for(height: int, width: int) -> Layout:
    bands = (height + 1) // 2
    pixels = min(max(STRIP_PIXELS, 2 * width * MIN_BANDS), _MAX_STRIP_PIXELS)
    strips = max(1, ceil_div(bands - 1, max(1, pixels // (2 * width))))
    step = max(1, ceil_div(bands - 1, strips))
    return Layout(height, width, step, max(1, ceil_div(bands - 1, step)))


def seam_shape(layout: Layout) -> tuple[int, int]:
    """Slots have a parent and a size. Each side of a strip has its count, then `width` slots."""
    return 2, 2 * layout.strips * (layout.width + 1)


@helper
def _export(forest: Forest, first: int, count: int, link: Pointer, mass: Pointer, at: int) -> None:
    link[at] = count
    for offset in range(count):
        slot = at + 1 + offset
        root = find(forest.parent, first + offset)
        size = forest.size[root]  # Replaced by the complement of the cluster's first slot.
        link[slot] = slot if size >= 0 else ~size
        mass[slot] = max(size, 0)
        forest.size[root] = ~link[slot]


@compiled
def stitch(seams: NDArray[np.int32], width: int, first: int, last: int) -> int:
    """Join strips `first` to `last` - 1, and return the largest cluster that crosses a seam."""
    link = raw(seams)
    mass, best = advance(link, seams.shape[1]), 0
    for strip in range(first + 1, last):
        below = 2 * strip * (width + 1)
        for slot in range(below + 1, below + 1 + link[below]):
            best = max(best, unite(link, mass, slot, slot - width - 1))
    return best


@compiled
def _survey(
    pixels: Memory,
    mask: Memory,
    rules: NDArray[np.int64],
    layout: tuple[int, int, int, int],
    first: int,
    last: int,
    connectivity: int,
    stop_at: int,
    bits: NDArray[np.uint8],
    nodes: NDArray[np.int32],
    seams: NDArray[np.int32],
    sizes: NDArray[np.int32],
) -> None:
    height, width, step, strips = layout
    stride = width // 8 + 1
    forest = forest_in(bits, nodes, stride)
    link = raw(seams)
    mass = advance(link, seams.shape[1])
    for image in range(len(sizes)):
        best = 0
        rule = advance(raw(rules), 4 * image * (len(rules) > 1))
        for strip in range(first, last):
            row = 2 * strip * step
            rows = min(2 * step + 2, height - row)
            count = grow(forest, pixels, mask, rule, image, row, rows, width, connectivity)
            most = np.int32(0)
            for node in range(count):  # A partial size never exceeds its root's.
                most = max(most, forest.size[node + 1])
            best = max(best, int(most))
            if best >= stop_at:
                break
            for side in range(int(strip == 0), 1 + int(strip + 1 < strips)):
                on_seam = count_bits(advance(forest.starts, side * step * stride), stride)
                at = (2 * strip + side) * (width + 1)
                _export(forest, 1 + side * (count - on_seam), on_seam, link, mass, at)
        if best < stop_at:
            best = max(best, stitch(seams, width, first, last))
        sizes[image] = min(best, stop_at)


def measure_strips(
    pixels: Memory,
    mask: Memory,
    rules: NDArray[np.int64],
    layout: Layout,
    connectivity: int,
    stop_at: int,
    sizes: NDArray[np.int32],
    part: tuple[slice, NDArray[np.int32]] | None = None,
) -> None:
    """Write each image's largest cluster to `sizes`.

    With `part`, take only that slice of one image's strips, in the seams that come with it. The
    caller stitches the slice's two ends.
    """
    shape = seam_shape(layout)
    strips, seams = part or (
        slice(0, layout.strips),
        scratch("seams", shape[0] * shape[1], np.int32).reshape(shape),
    )
    bits, nodes = workspace(layout.step + 1, layout.width)
    plain = (layout.height, layout.width, layout.step, layout.strips)
    first, last = strips.start, strips.stop
    _survey(
        pixels, mask, rules, plain, first, last, connectivity, stop_at, bits, nodes, seams, sizes
    )
