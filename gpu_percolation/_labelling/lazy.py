"""Apply a function of whole images to a Dask array, block by block."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._support import checks, threads


def _on_one_thread(images: Any, work: Callable[..., Any], *others: Any) -> Any:
    with threads.thread_limit(1):  # Dask already runs a task on every core.
        return np.asarray(work(images, *others))


def map_images(work: Callable[..., Any], dtype: Any, images: Any, *others: Any) -> Any:
    """Return one lazy item per image. `others` have the images' shape, or their leading shape."""
    import dask.array

    checks.images(images)
    if np.isnan(images.shape).any():
        raise ValueError("images has chunks of unknown size; pass images.compute_chunk_sizes()")
    depth = images.ndim - 2
    if images.numblocks[depth:] != (1, 1):
        images = images.rechunk(("auto",) * depth + (-1, -1))
    axes = tuple(range(images.ndim))
    # As a task of its own, the work goes to a cluster once, with any detector or mask in it.
    inputs: list[Any] = [images, axes, dask.delayed(work, traverse=False, pure=False), None]
    for other in others:
        inputs += [
            dask.array.asarray(other).rechunk(images.chunks[: other.ndim]),
            axes[: other.ndim],
        ]
    meta = np.empty((0,) * depth, dtype)
    return dask.array.blockwise(_on_one_thread, axes[:depth], *inputs, concatenate=True, meta=meta)
