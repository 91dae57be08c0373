"""`ties.py` on the device."""

from dataclasses import replace

import cupy
import numpy as np

from .._inference.step import Prepared
from .._labelling.engine import Engine
from .._runtime.cuda import arguments
from .._runtime.cuda.loader import launch
from .._runtime.rule import rule_for_all
from .step_cuda import blocks_by_row, new_images, new_masks, on_device, sides

_ROUNDING_WORDS = 3
_MAX_SAMPLED_STEPS = 3 << 13


def split_ties(batch: Prepared, engine: Engine) -> Prepared:
    batch = on_device(batch)
    (count, height, width), dtype = batch.images.shape, batch.images.dtype
    # Every pixel is looked at only where few of the steps are other than 0.
    room = max(height * width // 2, min(3 * height * width, _MAX_SAMPLED_STEPS))
    usable = new_masks(batch)
    images = new_images(batch)
    posterised = cupy.empty(count, bool)
    sizes, roundings = cupy.empty((count, room)), cupy.empty((count, _ROUNDING_WORDS))
    memory = batch.usable, new_masks(batch), usable, sizes, roundings, posterised, images
    shared = (
        arguments.unthresholded(batch),
        arguments.struct(np.int64, *rule_for_all(dtype)),
        *sides(batch),
        arguments.struct(np.int64, *map(arguments.address, memory), room),
    )
    launch("adaptive/ties.cu", "measure_rounding", count, *shared, pixel=dtype)
    launch("adaptive/ties.cu", "add_dither", blocks_by_row(batch), *shared, pixel=dtype)
    return replace(batch, images=images, residual=images, usable=usable, posterised=posterised)
