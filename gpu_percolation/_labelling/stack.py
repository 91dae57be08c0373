"""Check a caller's images, thresholds and masks, and hand them to a backend as batches."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._runtime.batch import Batch
from .._support import checks, loans, threads
from .._support.adoption import adopt
from .._support.arrays import Array, is_lazy, namespace, on_device, to_device_of, to_host
from .._support.checks import is_path

CHUNK_PIXELS = 1 << 22  # Bounds the temporary arrays of steps that work on whole images.


def as_images(images: Any) -> Array:
    """Return a checked NumPy, masked or CuPy array."""
    if type(images) is np.ndarray and images.dtype.kind != "V":
        loans.release_finished()
        checks.images(images)
        return images
    if is_lazy(images):
        raise TypeError(
            "images is a Dask array, which only largest_cluster and Detector.detect take; "
            "pass images.compute(), or use images.map_blocks"
        )
    if is_path(images):
        raise TypeError(
            "images is a path, which only detectors take; pass gpu_percolation.read(path)"
        )
    images = list(images) if isinstance(images, Iterator) else images
    if isinstance(images, list | tuple) and any(map(np.ma.isMaskedArray, images)):
        images = np.ma.stack(images)
    array = adopt(images, "images")
    checks.images(array)
    return array


def _unmasked(array: Array) -> tuple[Array, Array | None]:
    """Return the images as a plain array, and the mask of a masked array."""
    if type(array) is np.ndarray or on_device(array):
        return array, None
    return np.asarray(array.data), None if array.mask is np.ma.nomask else array.mask


def thresholds_for(value: Any, leading: tuple[int, ...]) -> Any:
    """Return a scalar, whose type takes part in the comparison, or an array of shape `leading`."""
    if type(value) in (int, float) and value == value:
        return value
    if value is None or isinstance(value, str):
        raise TypeError(f"threshold must be a number, or one for each image, not {value!r}")
    value = adopt(value, "threshold")
    checks.real_dtype(value.dtype, "threshold")
    if not on_device(value) and np.any(value != value):
        raise ValueError("threshold is NaN, which no pixel can reach; pass a number")
    if value.ndim == 0 and not on_device(value):
        return value[()]
    if value.shape == (*leading, 1, 1):
        value = value[..., 0, 0]
    try:
        return namespace(value).broadcast_to(value, leading)
    except ValueError:
        raise ValueError(
            f"threshold has shape {value.shape}; pass one number, or one for each image, "
            f"in shape {leading}"
        ) from None


def _merges(array: Array, first: int, last: int) -> bool:
    """Tell whether these axes can become one without a copy."""
    if last - first < 2:
        return True
    axes = list(zip(array.shape, array.strides, strict=True))[first:last]
    axes = [(n, s) for n, s in axes if n > 1]
    return all(outer == n * inner for (_, outer), (n, inner) in itertools.pairwise(axes))


@dataclass(frozen=True)
class Stack:
    """Checked images of shape (..., H, W), with masks of the same shape."""

    images: Array
    threshold: Any
    masks: tuple[Array, ...]
    dark: bool

    @classmethod
    def of(
        cls, images: Any, threshold: Any = 0, exclude: Any = None, dark: bool = False
    ) -> "Stack":
        array, own_mask = _unmasked(as_images(images))
        threshold = thresholds_for(threshold, array.shape[:-2])
        if on_device(threshold):
            threshold = to_device_of(threshold, array)
        stack = cls(array, threshold, () if own_mask is None else (own_mask,), dark)
        return stack if exclude is None else stack.excluding(exclude)

    def excluding(self, exclude: Any) -> "Stack":
        if exclude is None:
            return self
        shape = self.images.shape
        mask = checks.mask(exclude, shape[-2:], shape)
        mask = mask if on_device(self.images) else to_host(mask)
        return replace(self, masks=(*self.masks, namespace(mask).broadcast_to(mask, shape)))

    def in_one_batch(self) -> Batch:
        """Return all images as one batch, copying them if that takes it."""
        shape = (-1, *self.images.shape[-2:])
        masks = [mask.reshape(shape) for mask in self.masks]
        return Batch(
            self.images.reshape(shape),
            exclude=functools.reduce(operator.or_, masks) if masks else None,
        )

    @property
    def leading(self) -> tuple[int, ...]:
        return tuple(self.images.shape[:-2])

    def batches(self, max_pixels: int | None = None) -> Iterator[Batch]:
        """Yield the images in order, as views."""
        if not self.images.size:
            return
        is_plain = not (self.masks or max_pixels or hasattr(self.threshold, "shape"))
        if is_plain and self.images.ndim <= 3:  # A small image must not pay for the general case.
            images = self.images if self.images.ndim == 3 else self.images[None]
            yield Batch(images, self.threshold, None, self.dark)
            return
        depth, shape = self.images.ndim - 2, self.images.shape[-2:]
        arrays = (self.images, *self.masks)
        outer = next(n for n in range(depth + 1) if all(_merges(a, n, depth) for a in arrays))
        per_image = isinstance(self.threshold, np.ndarray) or on_device(self.threshold)
        max_pixels = max_pixels or (CHUNK_PIXELS if len(self.masks) > 1 else self.images.size)
        for index in itertools.product(*map(range, self.leading[:outer])):
            images, *masks = (array[index].reshape(-1, *shape) for array in arrays)
            threshold = self.threshold[(*index, ...)].reshape(-1) if per_image else self.threshold
            whole = Batch(images, threshold, masks[0] if masks else None, self.dark)
            for span in threads.spans(len(images), max_pixels // math.prod(shape)):
                part = whole.part(span)
                if len(masks) > 1:
                    part = Batch(
                        part.images, part.threshold, part.exclude | masks[1][span], self.dark
                    )
                yield part

    def gather(self, parts: list[Array], dtype: Any, item_shape: tuple[int, ...] = ()) -> Array:
        """Join the batches' results into an array of the stack's shape, where the images lie."""
        shape = self.images.shape[:-2] + item_shape
        if not parts:
            return namespace(self.images).zeros(shape, dtype)
        joined = parts[0] if len(parts) == 1 else namespace(parts[0]).concatenate(parts)
        return to_device_of(joined, self.images).reshape(shape)
