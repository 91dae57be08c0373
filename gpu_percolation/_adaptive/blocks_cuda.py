"""The grid of `blocks.py` as blocks.cuh takes it, with the memory for its fits."""

import cupy
import numpy as np

from .._runtime.batch import Batch
from .._runtime.cuda import arguments
from .blocks import STEPS, blocks_of

_WORK_BYTES = 213912
_FACTORS, _PROFILES, _TERMS = 10, 42, 48


class Grids:
    """Keep this until the last launch that takes its `struct` is queued."""

    def __init__(self, batch: Batch) -> None:
        count, height, width = batch.images.shape
        self.blocks = blocks = blocks_of((height, width))
        self._work = cupy.empty((count, _WORK_BYTES), np.uint8)
        self._lines = cupy.empty((count, _FACTORS * height + 2 * _PROFILES * width), np.float32)
        # On the device the step is each side's first factor, and not its last.
        factors = (
            np.pad((numbers + 1) % (axis.degree + 2), (0, _TERMS - len(numbers)))
            for numbers, axis in ((blocks.i, blocks.rows), (blocks.j, blocks.columns))
        )
        ends = [STEPS + number for number in blocks.terms_up_to.values()]
        axes = height, blocks.shape[0], width, blocks.shape[1]
        layout = np.concatenate([axes, ends, *factors]).astype(np.int32).view(np.int64)
        memory = map(arguments.address, (self._work, self._lines))
        self.struct = arguments.struct(np.int64, *layout, *memory)
        self.strips = count * blocks.shape[0]
