"""What all readers share: the pixel limit, and cutting stacks into chunks."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._support import threads
from .._support.arrays import Array
from .._support.colour import from_colour

MOST_PIXELS = 2**28  # in one frame of a file
CHUNK_PIXELS = 2**23


def check_size(height: int, width: int) -> None:
    if height * width > MOST_PIXELS:
        raise ValueError(
            f"{height}×{width} is past the limit of {MOST_PIXELS:,} pixels a frame; cut it into "
            "tiles"
        )
    if not height * width:
        raise ValueError("its frames have no pixels")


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
