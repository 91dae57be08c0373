"""`fields.py` on the device, for all of a detector's scales in the same launches."""

import math
from collections.abc import Sequence

import cupy
import numpy as np

from .._inference.step import Prepared
from .._runtime.cuda import arguments
from .._runtime.cuda.loader import launch
from .._support.arrays import Array
from .fields import MAX_SCALES, Fields, GaussianField, white_slope
from .step_cuda import (
    blocks_by_row,
    blocks_by_tile,
    float_struct,
    half_taps,
    new_images,
    on_device,
    sides,
)


def _scale_fields(scale: GaussianField) -> Array:
    numbers = scale.width, scale.draws_in_tails, scale.white, white_slope(scale.width)
    return np.concatenate([half_taps(scale.width), half_taps(scale.width / math.sqrt(2)), numbers])


def smooth(batch: Prepared, scales: Sequence[GaussianField]) -> list[Fields]:
    batch, count, each = on_device(batch), len(batch.images), len(scales)
    fields, supports, added, room = (new_images(batch, each) for _ in range(4))
    areas, roughness = cupy.empty((each, count), np.int32), cupy.empty((each, count))
    memory = (
        *(batch.images, batch.blatant, batch.has_blatant, batch.is_whole),
        *(batch.usable, batch.background),
        *(fields, supports, added, room),
        *(cupy.empty((each, count, 3), np.float32), areas, roughness),
    )
    table = float_struct(*(_scale_fields(scales[n % each]) for n in range(MAX_SCALES)))
    shared = *sides(batch), np.int32(count), table, arguments.addresses(*memory)
    launch("adaptive/fields.cu", "smooth_scores", each * blocks_by_tile(batch), *shared)
    launch("adaptive/fields.cu", "measure_fields", each * count, *shared)
    launch("adaptive/fields.cu", "rescale_fields", each * blocks_by_row(batch), *shared)
    return list(map(Fields, fields.reshape(each, *batch.images.shape), areas, roughness))
