"""Small operations on a batch's pixels, on the host or on their device."""

from typing import Any

import numpy as np

from .._runtime.batch import Batch
from .._support.arrays import Array, namespace, to_device_of


def float_type(dtype: np.dtype[Any]) -> type[np.floating[Any]]:
    """Return the type that holds every value of a dtype exactly enough."""
    return np.float32 if dtype.itemsize < 4 or dtype.char == "f" else np.float64


def as_floats(batch: Batch) -> Array:
    """Return a floating copy, with NaN where excluded."""
    floats = batch.images.astype(float_type(batch.images.dtype), order="C")
    if batch.exclude is None:
        return floats
    return namespace(floats).where(
        to_device_of(batch.exclude, floats), floats.dtype.type("nan"), floats
    )


def usable_pixels(batch: Batch) -> Array:
    """Return where the pixels are neither NaN nor excluded."""
    if batch.images.dtype.kind != "f" and batch.exclude is not None:
        return ~to_device_of(batch.exclude, batch.images)
    usable = batch.images == batch.images
    return usable if batch.exclude is None else usable & ~to_device_of(batch.exclude, batch.images)
