"""Frames from the caller's arrays, and from image files."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ... import _files
from ..._files.grey import from_colour
from ..._support import checks
from ..._support.adoption import adopt
from ..._support.arrays import Array, device_of
from ..frames import Frame, VideoError


def grey_frame(item: Any, number: int) -> Array:
    """Return a caller's frame, checked, as an (H, W) array."""
    pixels = adopt(item, "each frame")
    checks.real_dtype(pixels.dtype, "frame")
    if np.ma.isMaskedArray(pixels):
        pixels = np.ma.filled(pixels.astype(np.float32), np.nan)
    if pixels.ndim == 3 and pixels.shape[2] in (1, 3, 4):
        with device_of(pixels):
            pixels = from_colour(pixels)
    if pixels.ndim != 2 or not pixels.size:
        raise ValueError(
            f"frame {number} has shape {pixels.shape}; each must be (H, W) or (H, W, 3), so "
            "pass a sequence of frames"
        )
    checks.within_limits(pixels.shape[0], pixels.shape[1], "each frame")
    return pixels


def from_arrays(arrays: Iterable[Any], fps: float) -> Iterator[Frame]:
    for number, item in enumerate(arrays):
        yield Frame(grey_frame(item, number), number, number / fps)


def from_image_files(names: list[str]) -> Iterator[Any]:
    try:
        for name in _files.expand(names):
            for stack in _files.read_stacks(name):
                yield from stack
    except _files.ImageFileError as error:
        raise VideoError(str(error)) from None
