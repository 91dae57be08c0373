"""`blocks.py`, compiled for the CPU."""

import numpy as np

from .._runtime.cpu.jit import advance, compiled, raw
from .._runtime.cpu.values import flags, floats, line
from .._support.arrays import Array
from .blocks import Blocks


@compiled
def _gather(image: Array, usable: Array, rows: Array, columns: Array, out: Array) -> None:
    (down, tall), (across, wide) = rows.shape, columns.shape
    for sample in range(down * tall):
        pixels, marks = line(image, raw(rows)[sample]), line(usable, raw(rows)[sample])
        target = advance(raw(out), (sample // tall * across * tall + sample % tall) * wide)
        for block in range(across):
            for i in range(wide):
                x = line(columns, block)[i]
                target[block * tall * wide + i] = pixels[x] if marks[x] else np.float32(np.nan)


def block_samples(blocks: Blocks, image: Array, usable: Array) -> Array:
    rows, columns = blocks.rows.samples, blocks.columns.samples
    out = np.empty((*blocks.shape, rows.shape[1] * columns.shape[1]), np.float32)
    _gather(floats(image), flags(usable), rows, columns, out)
    return out
