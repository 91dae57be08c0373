"""All the channels of `multiscale` at once on the device: one launch thresholds their box sums."""

from collections.abc import Sequence
from typing import cast

import cupy
import numpy as np

from .._backends import Batch
from .._backends.cuda import arguments, largest_in_words
from .._backends.cuda.loader import THREADS, launch
from .._support.arrays import Array
from .channels import Channel
from .size_channel import SizeChannel

# What one launch can take, which is all that `multiscale` asks for.
MOST_BOX_WIDTH = 11  # pixels
MOST_CHANNELS = 10  # five scales in both polarities


def can_take(channels: Sequence[Channel]) -> bool:
    return len(channels) <= MOST_CHANNELS and all(
        isinstance(one, SizeChannel)
        and one.is_fixed
        and isinstance(one.threshold, int)
        and one.width in range(1, MOST_BOX_WIDTH + 1, 2)
        for one in channels
    )


def largest(scores: Batch, channels: Sequence[Channel], connectivity: int) -> Array:
    """Return the sizes, with channels in rows. All channels are labelled as one batch."""
    shape = scores.images.shape
    tiles = arguments.tiles_in(scores.images.shape)
    boxes = np.zeros((MOST_CHANNELS, 3), np.int32)
    for box, channel in zip(boxes, cast(Sequence[SizeChannel], channels), strict=False):
        box[:] = channel.width // 2, (channel.threshold or 0) + channel.dark, channel.dark
    words = cupy.empty((len(channels) * shape[0], tiles, THREADS), np.uint32)
    launch(
        "exact/scores.cu",
        "threshold_boxes",
        shape[0] * tiles,
        arguments.unthresholded(scores),
        arguments.grid(shape, connectivity),
        arguments.struct(np.int32, *boxes.ravel()),
        np.int32(len(channels)),
        words,
    )
    return largest_in_words(words, shape, connectivity).reshape(len(channels), -1)
