"""The largest cluster, and label images."""

import functools
from typing import Any

import numpy as np

from .._runtime.batch import NO_STOP
from .._support import checks
from .._support.arrays import Array, is_lazy, to_host
from .._support.capture import capturable, explains_capture
from . import backends, oracle
from .engine import Engine
from .lazy import map_images
from .stack import Stack, thresholds_for

_PLAIN_DTYPES = frozenset(map(np.dtype, "?bBhHiIlLqQefd"))


def _is_small_and_plain(image: Any, threshold: Any) -> bool:
    """Tell whether the general path would spend longer on its checks than on the pixels."""
    return (
        type(image) is np.ndarray
        and image.ndim == 2
        and 0 < image.size <= backends.CPU_PIXELS
        and image.dtype in _PLAIN_DTYPES
        and image.strides[1] == image.itemsize
        and isinstance(threshold, int | float | np.integer | np.floating)
        and threshold == threshold
        and getattr(threshold, "itemsize", 8) <= 8
    )


@explains_capture
def largest_cluster(
    images: Any,
    threshold: Any,
    *,
    connectivity: int = 4,
    exclude: Any = None,
    stop_at: int | None = None,
    polarity: str = "bright",
    backend: str = "auto",
) -> Array:
    """Return the size of each image's largest cluster of black pixels, without labelling it.

    Parameters
    ----------
    images : array of shape (H, W) or (..., H, W)
        Bools, integers or floats: on the host, on a GPU, or a Dask array. Never modified.
    threshold : number, or one for each image
        A pixel is black where NumPy's ``images >= threshold`` is true. NaN is never black.
    connectivity : 4, 6 or 8
        The neighbours of a pixel::

            . # .     # # .     # # #
            # 4 #     # 6 #     # 8 #
            . # .     . # #     # # #

    exclude : boolean array of shape (H, W) or of the images' shape, optional
        True pixels are never black. The mask of a masked array means the same.
    stop_at : int, optional
        Return ``min(largest, stop_at)``, which lets the search stop early.
    polarity : "bright" or "dark"
        With "dark", a pixel is black where ``images <= threshold``.
    backend : "auto", "cuda", "cpu" or "numpy"
        "auto" is CUDA where a device works, and otherwise "cpu". It is "cpu" too for host input of
        up to 65,536 pixels in all, which takes less time than its copy would.

    Returns
    -------
    int32 array of shape (...)
        A NumPy, CuPy or Dask array, like the images. With device input the call is queued on the
        current stream and does not synchronise.

    Examples
    --------
    >>> int(largest_cluster([[1, 1, 0], [0, 1, 0], [0, 0, 1]], 0.5))
    3
    """
    (dark,) = checks.polarities(polarity)
    stop = NO_STOP
    if stop_at is not None:
        stop = min(stop, checks.whole_number(stop_at, "stop_at"))
    if exclude is None and backend in ("auto", "cpu") and _is_small_and_plain(images, threshold):
        return oracle.largest_of_small.on("cpu")(
            images, threshold, dark, checks.connectivity(connectivity), stop
        )
    if is_lazy(images):
        options: dict[str, Any] = {
            "connectivity": checks.connectivity(connectivity),
            "stop_at": stop_at,
        }
        options |= {"polarity": polarity, "backend": backends.check_name(backend)}
        return _lazily(images, threshold, exclude, options)
    stack = Stack.of(images, threshold, exclude, dark)
    engine = Engine.choose(backend, stack.images, connectivity)

    def compute() -> list[Array]:
        return [stack.gather([engine.largest(batch, stop) for batch in stack.batches()], np.int32)]

    return capturable(stack.images, compute, reads=stack)[0][()]


def _in_block(names: list[str], options: dict[str, Any], images: Array, *blocks: Array) -> Array:
    return to_host(largest_cluster(images, **options, **dict(zip(names, blocks, strict=True))))


def _lazily(images: Any, threshold: Any, exclude: Any, options: dict[str, Any]) -> Any:
    checks.images(images)
    leading, by_block = images.shape[:-2], dict[str, Any]()
    if not is_lazy(threshold):
        threshold = to_host(thresholds_for(threshold, leading))
    elif threshold.shape not in ((), leading):
        raise ValueError(f"threshold has shape {threshold.shape}; pass one of shape {leading}")
    (by_block if is_lazy(threshold) or np.ndim(threshold) else options)["threshold"] = threshold
    if is_lazy(exclude) and exclude.shape == images.shape:
        by_block["exclude"] = exclude
    elif exclude is not None:
        mask = to_host(checks.mask(exclude, images.shape[-2:], images.shape))
        (options if mask.ndim == 2 else by_block)["exclude"] = mask
    work = functools.partial(_in_block, list(by_block), options)
    return map_images(work, np.int32, images, *by_block.values())


@explains_capture
def label(
    images: Any,
    threshold: Any,
    *,
    connectivity: int = 4,
    exclude: Any = None,
    polarity: str = "bright",
    backend: str = "auto",
) -> Array:
    """Return int32 label images, numbered in each image as ``scipy.ndimage.label`` numbers them.

    Device input is labelled on its device.

    Parameters
    ----------
    images, threshold, connectivity, exclude, polarity, backend
        As in `largest_cluster`.

    Returns
    -------
    int32 array of the images' shape
        A NumPy, CuPy or Dask array, like the images. Pixels that are not black are 0.

    Examples
    --------
    >>> label([[1, 0, 1], [1, 0, 0]], 1).tolist()
    [[1, 0, 2], [1, 0, 0]]
    """
    stack = Stack.of(images, threshold, exclude, *checks.polarities(polarity))
    engine = Engine.choose(backend, stack.images, connectivity)

    def compute() -> list[Array]:
        parts = [engine.label(batch) for batch in stack.batches()]
        return [stack.gather(parts, np.int32, stack.images.shape[-2:])]

    return capturable(stack.images, compute, reads=stack)[0]
