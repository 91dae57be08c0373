"""Union-find over one strip of bands.

A node is a connected stretch of columns in one band, so two rows cost one node where runs would
cost two or three. Nodes are numbered from 1 in stream order, and a pixel's node is the number of
node starts up to its column. On noise, mispredicted branches are the whole cost, so the loops over
nodes and edges have none.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.cpu.jit import (
    Pointer,
    advance,
    choose,
    clear_bytes,
    helper,
    popcount,
    prefetch,
    raw,
    set_word,
    shift_down,
    word_at,
)
from ..._runtime.cpu.packing import pack, row_bytes
from ..._runtime.cpu.scratch import scratch
from ..._runtime.cpu.values import Memory
from ..._runtime.cpu.vectors import BITS_BEFORE, SET_POSITIONS, store_picked

_KEEP_ZEROS = np.array([0, 0, 0, 1], np.int64)  # The rule for pixels that are not excluded.


class Forest(NamedTuple):
    """A strip's working memory."""

    top: Pointer  # bits of each band's upper row
    bottom: Pointer  # bits of each band's lower row
    starts: Pointer  # a bit for the first column of each node
    spare: Pointer  # a fourth plane
    parent: Pointer
    size: Pointer  # complete at roots only
    merges: Pointer  # pairs of nodes to unite


def workspace(bands: int, width: int) -> tuple[NDArray[np.uint8], NDArray[np.int32]]:
    """Return the memory behind a Forest. Pages that the worst case alone needs stay untouched."""
    bits = scratch("forest_bits", 4 * ((bands + 1) * row_bytes(width) + 16))
    # The odd length keeps the arrays from sharing cache sets.
    nodes = scratch("forest_nodes", 4 * ((bands * width | 1023) + 273), np.int32)
    return bits, nodes


@helper
def forest_in(bits: NDArray[np.uint8], nodes: NDArray[np.int32], stride: int) -> Forest:
    """Lay out a forest. A white band precedes the strip, so its first band is no special case."""
    clear_bytes(raw(bits), len(bits))
    top, plane = advance(raw(bits), stride), len(bits) // 4
    parent, length = raw(nodes), len(nodes) // 4
    size, merges = advance(parent, length), advance(parent, 2 * length)
    bottom, starts, spare = advance(top, plane), advance(top, 2 * plane), advance(top, 3 * plane)
    return Forest(top, bottom, starts, spare, parent, size, merges)


@helper
def count_bits(bits: Pointer, length: int) -> int:
    total = popcount(word_at(bits, length & -8) & (1 << 8 * (length & 7)) - 1)
    for word in range(length >> 3):
        total += popcount(word_at(bits, 8 * word))
    return int(total)


@helper
def find(parent: Pointer, start: int) -> int:
    node: int = parent[parent[start]]  # Nearly always the root, so the loop is predictable.
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@helper
def unite(parent: Pointer, size: Pointer, one: int, other: int) -> int:
    """Join two clusters under the earlier root, and return their size."""
    first, second = find(parent, one), find(parent, other)
    root = choose(first < second, first, second)
    child = first ^ second ^ root
    size[root] += size[child] & -int(root != child)
    parent[child] = parent[one] = parent[other] = root
    return int(size[root])


@helper
def _fetch(address: int, size: int) -> None:
    """Ask for the next pixels while these are labelled, which hides the time to read them."""
    prefetch(address)
    if size > 64:
        prefetch(address + 64)
        prefetch(address + 128)
        prefetch(address + 192)


@helper
def _cut_nodes(forest: Forest, length: int, connectivity: int, ahead: int, pace: int) -> int:
    """Mark the nodes' starts, note how many black pixels precede each, and count the nodes."""
    top, bottom, starts, _, _, before, _ = forest
    up_left, up_right = -int(connectivity >= 6), -int(connectivity == 8)
    count, pixels, last_top, last_bottom = 1, 0, 0, 0
    for word in range(length + 7 >> 3):
        at = 8 * word
        _fetch(ahead + pace * word, pace)
        upper, lower = word_at(top, at), word_at(bottom, at)
        upper_left = upper << 1 | shift_down(last_top, 63)
        lower_left = lower << 1 | shift_down(last_bottom, 63)
        last_top, last_bottom = upper, lower
        linked = upper & (upper_left | lower_left & up_right)
        linked |= lower & (lower_left | upper_left & up_left)
        new = (upper | lower) & ~linked
        set_word(starts, at, new)
        if not new:
            pixels += popcount(upper) + popcount(lower)
            continue
        for byte in range(8):
            above, below, begun = top[at + byte], bottom[at + byte], new >> 8 * byte & 255
            lanes = BITS_BEFORE[above] + BITS_BEFORE[below]
            store_picked(before, count, pixels, lanes, SET_POSITIONS[begun])
            pixels += popcount(above) + popcount(below)
            count += popcount(begun)
    before[count] = pixels
    return count - 1


@helper
def _follow_edges(
    forest: Forest, length: int, stride: int, connectivity: int, ahead: int, pace: int
) -> int:
    """Hang each node under the root of its first upper neighbour; list the other edges."""
    top, bottom, starts, _, parent, size, merges = forest
    up_left, up_right = -int(connectivity >= 6), -int(connectivity == 8)
    listed, nodes, nodes_above, last_here, last_above = 0, 0, 0, 0, 0
    for word in range(length + 7 >> 3):
        at = 8 * word
        _fetch(ahead + pace * word, pace)
        here, above = word_at(top, at), word_at(bottom, at - stride)
        here_left = here << 1 | shift_down(last_here, 63)
        above_left = above << 1 | shift_down(last_above, 63)
        last_here, last_above = here, above
        falling = here & above_left & ~above & ~here_left & up_left
        rising = here_left & above & ~here & ~above_left & up_right
        edges = here & above & ~(here_left & above_left) | falling | rising
        new, new_above = word_at(starts, at), word_at(starts, at - stride)
        # A node that starts straight above a falling edge is not that edge's end: count it later.
        delayed = new_above & falling
        counted_above = new_above ^ delayed ^ delayed << 1
        while edges:
            through = edges ^ edges - 1
            edges &= edges - 1
            node = nodes + popcount(new & through)
            root = parent[nodes_above + popcount(counted_above & through)]
            current = parent[node]
            unattached = current == node
            parent[node] = choose(unattached, root, current)
            size[root] += size[node] & -int(unattached)
            merges[listed], merges[listed + 1] = current, root
            listed += 2 * ((current != root) & ~unattached)
        nodes += popcount(new)
        nodes_above += popcount(new_above)
    return listed


@helper
def grow(
    forest: Forest,
    pixels: Memory,
    mask: Memory,
    rule: Pointer,
    image: int,
    first_row: int,
    rows: int,
    width: int,
    connectivity: int,
) -> int:
    """Join the clusters in some rows of an image, and return the number of nodes.

    Unless the rows are the image's first, their first band's pixels count for the strip above.
    """
    stride = width // 8 + 1
    length = (rows + 1 >> 1) * stride
    pack(pixels, image, first_row, rows, width, rule, forest.top, forest.bottom)
    if mask[0]:
        pack(mask, image, first_row, rows, width, raw(_KEEP_ZEROS), forest.starts, forest.spare)
        for at in range(length):
            forest.top[at] &= forest.starts[at]
            forest.bottom[at] &= forest.spare[at]
    ahead, pace = (
        pixels[0] + image * pixels[1] + (first_row + rows) * pixels[2],
        64 * min(pixels[3], 4),
    )
    count = _cut_nodes(forest, length, connectivity, ahead, pace)
    parent, size, merges = forest.parent, forest.size, forest.merges
    for node in range(count):
        size[node + 1] = size[node + 2] - size[node + 1]
    for node in range(count + 1):
        parent[node] = node
    if first_row:
        clear_bytes(size, 4 * count_bits(forest.starts, stride) + 4)
    ahead += pace * (length >> 3)
    for pair in range(_follow_edges(forest, length, stride, connectivity, ahead, pace) >> 1):
        unite(parent, size, merges[2 * pair], merges[2 * pair + 1])
    return count
