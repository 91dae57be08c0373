"""`faint.py` on the device."""

import cupy
import numpy as np

from ..._backends.cuda import arguments
from ..._backends.cuda.loader import blocks_for, launch
from ..._support.arrays import Array
from .faint import PEAKS, Patches, Peak, Rates
from .scene_cuda import boxes_struct


def find_peaks(errors: Array, patches: Patches, rates: Rates, boxes: Array) -> Array:
    scores = cupy.empty(patches.history.shape, np.int32)
    table = cupy.empty((PEAKS + 1, len(Peak._fields)), np.int32)
    cells = arguments.struct(np.int32, 0, 0, 0, *scores.shape)  # It reads no pixels.
    given = (
        errors,
        arguments.addresses(*patches),
        cells,
        arguments.struct(np.float32, *rates),
        boxes_struct(boxes),
    )
    launch("video/faint.cu", "find_peaks", blocks_for(scores.size), *given, scores, table)
    return table
