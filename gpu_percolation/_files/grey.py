"""What all readers share: the pixel limit, colour to grey, and cutting stacks into chunks."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._support import threads
from .._support.arrays import Array

MOST_PIXELS = 2**28  # in one frame of a file
CHUNK_PIXELS = 2**23
_LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601


def check_size(height: int, width: int) -> None:
    if height * width > MOST_PIXELS:
        raise ValueError(
            f"{height}×{width} is past the limit of {MOST_PIXELS:,} pixels a frame; cut it into "
            "tiles"
        )
    if not height * width:
        raise ValueError("its frames have no pixels")


def from_colour(pixels: Array) -> Array:
    """Return the grey of (..., channels) pixels, in their own dtype. Alpha is ignored."""
    first = pixels[..., 0]
    if pixels.shape[-1] < 3 or all((first == pixels[..., i]).all() for i in (1, 2)):
        return first
    luma: Array = sum(pixels[..., channel] * weight for channel, weight in enumerate(_LUMA))
    return (luma if pixels.dtype.kind == "f" else luma.round()).astype(pixels.dtype)


def is_colour(shape: tuple[int, ...]) -> bool:
    """Tell whether a bare array ends in colour channels: no image is 3 or 4 pixels wide."""
    return len(shape) >= 3 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4


def holds_images(shape: tuple[int, ...] | None, dtype: Any) -> bool:
    return shape is not None and len(shape) >= 2 and dtype.kind in "biuf" and math.prod(shape) > 0


def chunks_of(source: Any, shape: tuple[int, ...], colour: bool = False) -> Iterator[Array]:
    """Yield (n, H, W) chunks of anything that can be sliced, reading one chunk at a time."""
    leading, frame = shape[: -2 - colour], shape[-2 - colour :]
    check_size(*frame[:2])
    spans = (
        threads.spans(leading[-1], CHUNK_PIXELS // math.prod(frame)) if leading else [slice(None)]
    )
    for index in itertools.product(*map(range, leading[:-1]), spans):
        chunk = np.asarray(source[index]).reshape(-1, *frame)
        yield from_colour(chunk) if colour else chunk
