"""Other libraries' routes to each image's largest cluster on a GPU, each in its best form."""

import functools
import importlib.util
import math
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np
from cupyx.scipy import ndimage

THRESHOLD = 0.5
Route = Callable[[Any], Any]  # from a batch to its sizes, on the device
_AREA = 5  # the column of CV-CUDA's statistics that holds the pixel count

# One pass, in place of bincount, whose histogram for every block would take gigabytes.
_count = cupy.ElementwiseKernel(
    "int32 label, int64 pixels",
    "raw int32 sizes, raw int32 owners",
    "if (label && atomicAdd(&sizes[label], 1) == 0) owners[label] = i / pixels;",
    "count_labels",
)


def _as_one_image(label: Callable[[Any], tuple[Any, int]], images: Any) -> Any:
    """Label the whole batch in one call, as a tall image with a white row after each frame."""
    count, height, width = images.shape
    tall = cupy.zeros((count, height + 1, width), bool)
    cupy.greater_equal(images, THRESHOLD, out=tall[:, :height])
    labels, clusters = label(tall.reshape(-1, width))
    sizes, owners = cupy.zeros((2, int(clusters) + 1), np.int32)
    _count(labels.astype(np.int32, copy=False), (height + 1) * width, sizes, owners)
    largest = cupy.zeros(count, np.int32)
    cupy.maximum.at(largest, owners, sizes)
    return largest


def _cucim(images: Any) -> Any:
    from cucim.skimage import measure

    return _as_one_image(functools.partial(measure.label, connectivity=1, return_num=True), images)


def _cvcuda(images: Any) -> Any:
    """It takes batches and counts pixels itself, but thresholds only integers."""
    import cvcuda

    black = (images >= THRESHOLD).view(np.uint8)
    most = math.prod(images.shape[1:]) // 6  # Independent noise has at most 0.13 clusters a pixel.
    _, found, statistics = cvcuda.label(
        cvcuda.as_tensor(black, "NHW"),
        count=True,
        stats=True,
        max_labels=most,
        bg_label=cvcuda.as_tensor(cupy.zeros(len(images), np.uint8), "N"),
    )
    is_filled = cupy.arange(most) < cupy.asarray(found.cuda()).reshape(-1, 1)
    return cupy.where(is_filled, cupy.asarray(statistics.cuda())[..., _AREA], 0).max(axis=1)


by_cupy: Route = functools.partial(_as_one_image, ndimage.label)


def optional() -> dict[str, Route]:
    """Return the routes of the other peers that are installed."""
    routes = {"cuCIM": ("cucim", _cucim), "CV-CUDA": ("cvcuda", _cvcuda)}
    return {
        name: route for name, (module, route) in routes.items() if importlib.util.find_spec(module)
    }
