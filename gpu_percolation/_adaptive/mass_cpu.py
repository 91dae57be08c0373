"""`mass.py`, compiled for the CPU. It writes no label image."""

import numpy as np

from .._inference.channels import Measured
from .._labelling.cpu.forest import forest_in, grow, workspace
from .._labelling.engine import Engine
from .._runtime.batch import Batch
from .._runtime.cpu.jit import compiled, popcount, raw, trailing_zeros, word_at
from .._runtime.cpu.scratch import scratch
from .._runtime.cpu.values import NO_MEMORY, Memory, floats, line, memory_of
from .._runtime.rule import rules_for
from .._support.arrays import Array


@compiled
def _weigh(
    field: Array,
    memory: tuple[Memory, Memory],
    rules: Array,
    connectivity: int,
    sign: float,
    threshold: float,
    room: tuple[Array, Array],
    sizes: Array,
    masses: Array,
) -> int:
    """Write each cluster's size and mass from index 1 on, and return the end."""
    (height, width), stride = field.shape, field.shape[1] // 8 + 1
    first = len(rules) - 1  # A literal 0 would make Numba compile `grow` once more.
    forest = forest_in(room[0], room[1], stride)
    count = grow(
        forest, memory[0], memory[1], raw(rules), first, first, height, width, connectivity
    )
    # Parents come before their children, so they have their cluster's number by then.
    number, end = forest.parent, 1
    sizes[0] = masses[0] = 0
    for node in range(1, count + 1):
        is_root = number[node] == node
        sizes[end], masses[end] = forest.size[node], 0
        number[node] = end if is_root else number[number[node]]
        end += is_root
    nodes = 0
    for top in range(0, height, 2):
        for byte in range(0, stride, 8):
            at = top // 2 * stride + byte
            inside = (1 << 8 * (stride - byte)) - 1 if stride - byte < 8 else -1
            starts = word_at(forest.starts, at) & inside
            for y in range(top, top + 2):
                black = word_at(forest.bottom if y & 1 else forest.top, at) & inside
                while black:
                    value = line(field, y)[8 * byte + trailing_zeros(black)]
                    node = nodes + popcount(starts & (black ^ (black - 1)))
                    raw(masses)[number[node]] += max(sign * value - threshold, 0)
                    black &= black - 1
            nodes += popcount(starts)
    return end


def cluster_masses(field: Array, threshold: float, dark: bool, engine: Engine) -> Measured:
    field, sign = floats(field), -1.0 if dark else 1.0
    rules = rules_for(Batch(field[None], sign * threshold, dark=dark))
    bands, width = (len(field) + 1) // 2, field.shape[1]
    sizes = scratch("cluster_sizes", bands * width + 2, np.int64)
    masses = scratch("cluster_masses", len(sizes), np.float64)
    memory = (memory_of(field[None]), NO_MEMORY)
    room = workspace(bands, width)
    settings = engine.connectivity, sign, float(threshold)
    end = _weigh(field, memory, rules, *settings, room, sizes, masses)
    return Measured(sizes[:end].copy(), masses[:end].copy())
