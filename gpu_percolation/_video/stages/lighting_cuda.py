"""`lighting.py` on the device."""

import cupy
import numpy as np

from ..._backends.cuda import arguments
from ..._backends.cuda.loader import launch
from ..._support.arrays import Array
from .lighting import Light, Sample
from .scene import Scene
from .scene_cuda import frame_struct

_ROWS = 4  # of `room` in lighting.cu


def measure_light(
    frame: Array, scene: Scene, sample: Sample, contrast: float, last_gain: float, flat: bool
) -> Array:
    room = cupy.empty((_ROWS, sample.last.size), np.float32)
    light = cupy.empty(len(Light._fields), np.float32)
    points = arguments.struct(np.int64, *map(arguments.address, (*sample, room)), sample.last.size)
    given = frame_struct(frame), arguments.addresses(*scene), points
    numbers = np.float64(contrast), np.float64(last_gain), np.int32(flat)
    launch("video/lighting.cu", "measure_light", 1, *given, *numbers, light)
    return light
