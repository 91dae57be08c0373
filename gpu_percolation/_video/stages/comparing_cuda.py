"""`comparing.py` on the device."""

import numpy as np

from ..._backends.cuda import arguments
from ..._backends.cuda.loader import launch
from ..._support.arrays import Array
from .comparing import LEVELS, Comparison, Residual
from .scene import Scale, Scene
from .scene_cuda import by_column


def compare(
    frame: Array,
    scene: Scene,
    light: Array,
    scale: Scale,
    out: Comparison,
    residual: Residual | None,
) -> None:
    wanted = residual or Residual(0, (0, 0), black=None, counts=None, values=None)
    launch(
        "video/scene.cu",
        "compare",
        *by_column(frame, scene),
        light,
        np.float32(LEVELS / scale.contrast),
        arguments.addresses(*out),
        arguments.addresses(wanted.black, wanted.counts, wanted.values),
        np.uint32(wanted.salt),
        arguments.struct(np.float32, scale.step * 2**-32, *wanted.thresholds),
    )
