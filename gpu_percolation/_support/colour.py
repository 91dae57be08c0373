"""Colour becomes brightness, in the same way for files, arrays and video."""

from typing import Any

import numpy as np

from .arrays import Array

_LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601
CHANNEL_COUNTS = (1, 3, 4)
PAIRS = (
    "the last axis has length 2, so it is taken as the width of very narrow images; if it holds "
    "channels, keep one of them"
)


def from_colour(pixels: Array) -> Array:
    """Return the grey of (..., channels) pixels, in their own dtype. Alpha is ignored."""
    first = pixels[..., 0]
    if pixels.shape[-1] < 3 or all((first == pixels[..., i]).all() for i in (1, 2)):
        return first
    luma: Array = sum(pixels[..., channel] * weight for channel, weight in enumerate(_LUMA))
    return (luma if pixels.dtype.kind == "f" else luma.round()).astype(pixels.dtype)


def is_colour(shape: tuple[int, ...]) -> bool:
    """Tell whether a bare array ends in channels: no image is 1, 3 or 4 pixels wide."""
    return _ends_in(shape, CHANNEL_COUNTS)


def ends_in_pairs(shape: tuple[int, ...]) -> bool:
    """Such an array may hold two channels of any meaning, which cannot be made one for certain."""
    return _ends_in(shape, (2,))


def _ends_in(shape: tuple[int, ...], counts: tuple[int, ...]) -> bool:
    return len(shape) >= 3 and shape[-1] in counts and min(shape[-3:-1]) > 4


def pillow_pixels(picture: Any) -> Array:
    """Return a Pillow image's grey or RGB values, with any alpha. Bits become 0 and 255."""
    if picture.mode == "1":
        return np.asarray(picture.convert("L"))
    plain = picture.mode in ("L", "LA", "RGB", "RGBA", "F") or picture.mode.startswith("I")
    return np.asarray(picture if plain else picture.convert("RGBA"))
