"""`mosaic.py` on the device."""

import cupy
import numpy as np

from .._inference.step import Prepared
from .._labelling.engine import Engine
from .._runtime.cuda import arguments
from .._runtime.cuda.loader import launch
from .mosaic import CELL, MAX_CELLS_A_SIDE, PERIODS
from .step_cuda import blocks_by_row, on_device, sides


def even_mosaic(batch: Prepared, engine: Engine) -> Prepared:
    """Change the images in place. They are those that `split_ties` made, not the caller's."""
    count, height, width = batch.images.shape
    length = 3 * min(height * width, (MAX_CELLS_A_SIDE * max(PERIODS)) ** 2)
    mosaics = cupy.empty((count, 2 * CELL**2 + 1), np.float32)
    memory = batch.images, on_device(batch).usable, mosaics, cupy.empty((count, length), np.float32)
    shared = *sides(batch), arguments.struct(np.int64, *map(arguments.address, memory), length)
    launch("adaptive/mosaic.cu", "measure_mosaic", count, *shared)
    launch("adaptive/mosaic.cu", "even_mosaic", blocks_by_row(batch), *shared)
    return batch
