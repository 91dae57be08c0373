"""The brightness and the colours of PyAV's frames."""

import re
from typing import Any

import numpy as np

from ..._support.arrays import Array

# In these formats the first plane is the brightness alone, as little-endian integers.
_PLAIN_LUMA = re.compile(r"(yuv[aj]?4\d\dp|gray)(\d+le)?|nv(12|21|16|24|42)")


def luma(frame: Any) -> Array:
    """Return the brightness at its own depth. It may be a view, which keeps the whole frame."""
    if not _PLAIN_LUMA.fullmatch(frame.format.name):
        deep = max(component.bits for component in frame.format.components) > 8
        frame = frame.reformat(format="gray16le" if deep else "gray")
    plane, bits = frame.planes[0], frame.format.components[0].bits
    dtype = np.dtype("<u2" if bits > 8 else "u1")
    if plane.line_size < 0:
        return frame.to_ndarray(format="gray16le" if bits > 8 else "gray")
    return np.ndarray(
        (frame.height, frame.width), dtype, plane, strides=(plane.line_size, dtype.itemsize)
    )


def colours(frame: Any) -> Array | None:
    """Return 8-bit RGB, or None for a grey format."""
    if len(frame.format.components) < 3 and not frame.format.has_palette:
        return None
    return frame.to_ndarray(format="rgb24")
