"""A table of clusters, with sizes, boxes, centroids and pixel coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import checks
from .._support.arrays import Array, beside, device_of, namespace, to_host
from .stack import CHUNK_PIXELS, Engine, Stack


@dataclass(frozen=True, eq=False)
class Clusters:
    """One row for each cluster, ordered by image and then by label.

    Attributes
    ----------
    image : (n,) int64
        The image's index in the flattened batch.
    label : (n,) int64
        The cluster's number in that image's labels.
    size : (n,) int64
    box : (n, 4) int32
        Top, left, bottom and right, so that ``image[top:bottom, left:right]`` holds the cluster.
    centroid : (n, 2) float64
        The mean row and column.
    pixels : list of (size, 2) arrays, or None
        The rows and columns of each cluster's pixels, if they were asked for.
    """

    image: Array
    label: Array
    size: Array
    box: Array
    centroid: Array
    pixels: list[Array] | None = None

    def __len__(self) -> int:
        return len(self.size)


def _tabulate(
    labels: Array, first_image: int, min_size: int, pixels: list[Array] | None
) -> list[Array]:
    """Return the columns for some label images, and add to `pixels` if that is a list."""
    xp, (count, height, width) = namespace(labels), labels.shape
    flat = labels.reshape(-1)
    where = xp.flatnonzero(flat)
    if not len(where):
        return []
    per_image = labels.reshape(count, -1).max(axis=1).astype(np.int64)
    before = xp.cumsum(per_image) - per_image
    cluster = flat[where] - 1 + before[where // (height * width)]
    size = xp.bincount(cluster)
    kept = xp.flatnonzero(size >= min_size)
    if not len(kept):
        return []
    inside = size[cluster] >= min_size
    where, row = where[inside], xp.searchsorted(kept, cluster[inside])
    box, centroid = xp.zeros((4, len(kept)), np.int32), xp.empty((2, len(kept)))
    box[:2] = checks.MAX_SIDE
    coordinates = [(where // width % height).astype(np.int32), (where % width).astype(np.int32)]
    for axis, along in enumerate(coordinates):
        xp.minimum.at(box[axis], row, along)
        xp.maximum.at(box[axis + 2], row, along + 1)
        centroid[axis] = xp.bincount(row, along.astype(np.float64)) / size[kept]
    if pixels is not None:
        order = beside(np.argsort(to_host(row), kind="stable"), labels)
        ends = np.cumsum(to_host(size[kept]))[:-1].tolist()
        pixels += xp.split(xp.stack(coordinates, axis=1)[order], ends)
    image = xp.searchsorted(before, kept, side="right") - 1
    return [image + first_image, kept - before[image] + 1, size[kept], box.T, centroid.T]


def clusters(
    images: Any,
    threshold: Any,
    *,
    min_size: int = 1,
    pixels: bool = False,
    connectivity: int = 4,
    exclude: Any = None,
    polarity: str = "bright",
    backend: str = "auto",
) -> Clusters:
    """Return the clusters of at least `min_size` pixels; with `pixels`, their coordinates too.

    The other arguments are those of `largest_cluster`. With device input the columns are CuPy
    arrays, and the call synchronises.

    Examples
    --------
    >>> found = clusters([[1, 0, 1], [1, 0, 0]], 1, min_size=2)
    >>> found.size.tolist(), found.box.tolist()
    ([2], [[0, 0, 2, 1]])
    """
    min_size = min(checks.whole_number(min_size, "min_size"), checks.MAX_PIXELS + 1)
    stack = Stack.of(images, threshold, exclude, *checks.darkness(polarity))
    engine, xp = Engine.choose(backend, stack.images, connectivity), namespace(stack.images)
    coordinates: list[Array] | None = [] if pixels else None
    with device_of(stack.images):
        whole = xp.zeros(0, np.int64)
        parts, done = [[whole, whole, whole, xp.zeros((0, 4), np.int32), xp.zeros((0, 2))]], 0
        for batch in stack.batches(CHUNK_PIXELS):
            if columns := _tabulate(engine.label(batch), done, min_size, coordinates):
                parts.append(columns)
            done += len(batch.images)
        image, label, size, box, centroid = map(xp.concatenate, zip(*parts, strict=True))
    return Clusters(image, label, size, box, centroid, coordinates)
