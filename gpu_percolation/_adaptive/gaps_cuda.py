"""`gaps.py` on the device."""

import cupy
import numpy as np

from .._inference.step import Prepared
from .._labelling.engine import Engine
from .._runtime.cuda import arguments
from .._runtime.cuda.loader import launch
from .._runtime.rule import rule_for_all
from .noise.constants import TILE
from .step_cuda import OnDevice, blocks_by_row, blocks_by_tile, new_masks, sides

_PLANES = 9  # As in gaps.cu.


def exclude_gaps(batch: Prepared, engine: Engine) -> Prepared:
    usable, gaps, planes = new_masks(batch), new_masks(batch), new_masks(batch, _PLANES)
    shares = cupy.empty(blocks_by_tile(batch, TILE, TILE), np.float32)
    dtype = batch.images.dtype
    shared = (
        arguments.unthresholded(batch),
        arguments.struct(np.int64, *rule_for_all(dtype)),
        *sides(batch),
        arguments.addresses(usable, gaps, planes, shares),
    )
    launch(
        "adaptive/gaps.cu",
        "compare_neighbours",
        blocks_by_row(batch),
        *shared,
        pixel=dtype.itemsize,
    )
    launch("adaptive/gaps.cu", "find_gaps", len(gaps), *shared, pixel=dtype.itemsize)
    return OnDevice(batch.images, residual=batch.images, usable=usable, gaps=gaps)
