"""`learning.py` on the device."""

import numpy as np

from ..._backends.cuda import arguments
from ..._backends.cuda.loader import launch
from ..._support.arrays import Array
from .comparing import Comparison
from .learning import Lesson
from .scene import Scale, Scene
from .scene_cuda import boxes_struct, by_column


def learn(
    frame: Array, scene: Scene, light: Array, scale: Scale, compared: Comparison, lesson: Lesson
) -> None:
    launch(
        "video/scene.cu",
        "learn",
        *by_column(frame, scene),
        light,
        arguments.addresses(*compared),
        np.int32(lesson.first_row),
        arguments.struct(np.float32, lesson.rate, scale.least_spread, scale.contrast),
        boxes_struct(lesson.boxes),
    )
