"""All the channels of `multiscale` at once on the device: one launch thresholds their box sums."""

from collections.abc import Sequence
from typing import cast

import cupy
import numpy as np

from .._backends import Batch
from .._backends.cuda import arguments
from .._backends.cuda.loader import launch
from .._clusters.engine import Engine
from .._support.arrays import Array
from .channels import BlackPixels, Channel, SizeChannel

_MOST_WIDTH, _MOST_CHANNELS = 11, 10  # As in scores.cu.


def can_take(channels: Sequence[Channel]) -> bool:
    return len(channels) <= _MOST_CHANNELS and all(
        isinstance(one, SizeChannel)
        and one.is_fixed
        and isinstance(one.threshold, int)
        and one.width in range(1, _MOST_WIDTH + 1, 2)
        for one in channels
    )


def measure_channels(
    scores: Batch, channels: Sequence[Channel], engine: Engine
) -> tuple[list[BlackPixels], Array, Array]:
    """Return the fields of `Measures`. The channels are labelled as one batch."""
    shape = scores.images.shape
    boxes = np.zeros((_MOST_CHANNELS, 3), np.int32)
    for box, channel in zip(boxes, cast(Sequence[SizeChannel], channels), strict=False):
        sign = -1 if channel.dark else 1
        box[:] = channel.width // 2, sign, sign * (channel.threshold or 0)
    black = cupy.empty((len(channels), *shape), bool)
    launch(
        "scores.cu",
        "threshold_boxes",
        shape[0] * arguments.tiles_in(shape),
        arguments.unthresholded(scores),
        arguments.grid(shape, engine.connectivity),
        arguments.struct(np.int32, *boxes.ravel()),
        np.int32(len(channels)),
        np.int64(black[0].size),
        black,
    )
    sizes = engine.largest(Batch(black.reshape(-1, *shape[1:]), 1)).reshape(len(channels), -1)
    return [BlackPixels(Batch(one, 1)) for one in black], sizes, sizes
