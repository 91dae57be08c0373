"""An image with what was found in it outlined."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support import archive
from .._support.arrays import Array, Integers, Mask

_OUTLINE = (255, 60, 40)


def stretched(image: NDArray[Any]) -> Integers:
    """Return 8 bits, with the faintest and brightest few pixels clipped."""
    values = np.asarray(image, np.float64)
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.005, 0.998]) if len(finite) else (0, 1)
    if low == high:
        low, high = finite.min(), finite.max()
    return np.nan_to_num((values - low) * (255 / (high - low or 1))).clip(0, 255).astype(np.uint8)


def outlined(image: NDArray[Any], found: Mask) -> Integers:
    """Return an RGB picture with a line round the found pixels, leaving out holes among them."""
    from scipy import ndimage

    filled = ndimage.binary_fill_holes(found)
    thickness = 1 + max(found.shape) // 1500
    line = ndimage.binary_dilation(filled, iterations=thickness) & ~filled
    line[[0, -1]] |= filled[[0, -1]]  # At the picture's edge there is no outside to draw on.
    line[:, [0, -1]] |= filled[:, [0, -1]]
    if image.ndim == 2:
        picture = np.repeat(stretched(image)[..., None], 3, axis=2)
    else:
        picture = image.copy() if image.dtype == np.uint8 else stretched(image)
    picture[line] = _OUTLINE
    return picture


def save_overlay(path: archive.PathLike, image: Array, found: Array) -> None:
    from PIL import Image

    with archive.replacing(path) as temporary:
        Image.fromarray(outlined(image, found)).save(temporary, "PNG")
