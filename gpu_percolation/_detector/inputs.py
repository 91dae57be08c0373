"""What detectors take beside grey arrays: files, and colour."""

from typing import Any

from .. import _files
from .._labelling.stack import as_images
from .._support import checks, misfit
from .._support.arrays import Array, device_of, is_lazy
from .._support.colour import CHANNEL_COUNTS, PAIRS, ends_in_pairs, from_colour, is_colour


def grey_images(images: Any, shape: tuple[int, int] | None = None, select: Any = None) -> Array:
    """Return a checked array, or a Dask array, of shape (..., H, W).

    A last axis of 1, 3 or 4 holds channels, as in a file. A detector's `shape` settles any doubt.
    """
    if checks.is_path(images):
        return _files.read(images, select=select)
    if select is not None:
        raise ValueError("select picks a part of a file; pass a path, or index the array")
    if is_lazy(images):
        checks.images(images)
    else:
        images = as_images(images)
    if shape is None:
        coloured = is_colour(images.shape)
        if ends_in_pairs(images.shape):
            misfit.warn(PAIRS)
    else:
        coloured = images.shape[-3:-1] == shape != images.shape[-2:]
        coloured = coloured and images.shape[-1] in CHANNEL_COUNTS
    if not coloured:
        return images
    if is_lazy(images):
        last = images.ndim - 1
        return images.rechunk({last: -1}).map_blocks(
            from_colour, drop_axis=last, dtype=images.dtype
        )
    with device_of(images):
        return from_colour(images)
