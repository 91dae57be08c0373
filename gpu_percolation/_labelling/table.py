"""A table of clusters, with sizes, boxes, centroids, brightness and pixel coordinates."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from .._runtime.batch import Batch
from .._support import checks
from .._support.arrays import Array, device_of, namespace, to_device_of, to_host
from .._support.capture import explains_capture
from .._support.printing import table_text
from . import counting
from .engine import Engine
from .stack import CHUNK_PIXELS, Stack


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
    peak : (n,) float64
        The cluster's brightest value in the image; for a dark cluster, its darkest.
    mass : (n,) float64
        The sum of its values above the background, in the image's units; for a dark cluster, below
        it. The background is the median outside the clusters, after any that a detector has fitted.
    p_value : (n,) float64, or None
        From a detector, the chance that an empty image has such a cluster anywhere.
    """

    image: Array
    label: Array
    size: Array
    box: Array
    centroid: Array
    pixels: list[Array] | None = None
    peak: Array = None
    mass: Array = None
    p_value: Array | None = None

    def __len__(self) -> int:
        return len(self.size)

    def as_dict(self) -> dict[str, Array]:
        """Return flat NumPy columns that `pandas.DataFrame` takes, named as the command's are.

        Returns
        -------
        dict of (n,) arrays
            `box` and `centroid` are split into a column for each number.

        Examples
        --------
        >>> clusters([[1, 0, 1], [1, 0, 0]], 1).as_dict()["bottom"].tolist()
        [2, 1]
        """
        columns = {name: getattr(self, name) for name in ("image", "label", "size")}
        columns |= zip(("top", "left", "bottom", "right"), to_host(self.box).T, strict=True)
        columns |= zip(("centroid_row", "centroid_column"), to_host(self.centroid).T, strict=True)
        columns |= {name: getattr(self, name) for name in ("peak", "mass", "p_value")}
        return {name: to_host(column) for name, column in columns.items() if column is not None}

    def __repr__(self) -> str:
        return f"Clusters({len(self):,} found)\n{table_text(self.as_dict())}".rstrip()


class Photometry(NamedTuple):
    """What the brightness of the clusters in some images is measured on."""

    values: Array  # (N, H, W), for the peak
    residual: Array  # (N, H, W), for the mass
    background: Array  # (N,) on the host: the residual's level outside the clusters
    dark: bool | None  # None lets each cluster's mass decide.
    unit: Array | None = None  # what 1 in the residual is worth
    p_values: Array | None = None  # (N, H, W)


def background_levels(batch: Batch, engine: Engine) -> Array:
    """Return each image's median, or 0 where it has no usable pixel."""
    ranked = engine.rank(batch, 0.5)
    return np.where(ranked.usable > 0, ranked.value, 0).astype(np.float64)


def no_clusters(like: Array, with_pixels: bool, with_p_values: bool) -> Clusters:
    """Return a table without rows, in the kind of memory that holds `like`."""
    xp = namespace(like)
    whole, real = xp.zeros(0, np.int64), xp.zeros(0)
    return Clusters(
        image=whole,
        label=whole,
        size=whole,
        box=xp.zeros((0, 4), np.int32),
        centroid=xp.zeros((0, 2)),
        pixels=[] if with_pixels else None,
        peak=real,
        mass=real,
        p_value=real if with_p_values else None,
    )


def concatenated(tables: list[Clusters]) -> Clusters:
    """Join tables, in the kind of memory that holds the first."""
    first, columns = tables[0], dict[str, Any]()
    for name in (field.name for field in fields(Clusters)):
        parts = [getattr(table, name) for table in tables]
        if name == "pixels" and first.pixels is not None:
            columns[name] = [to_device_of(one, first.size) for part in parts for one in part]
        elif parts[0] is not None:
            columns[name] = namespace(first.size).concatenate(
                [to_device_of(p, first.size) for p in parts]
            )
    return Clusters(**columns)


def _greatest(values: Array, row: Array, rows: int) -> Array:
    xp = namespace(values)
    greatest = xp.full(rows, -np.inf)
    with np.errstate(invalid="ignore"):
        xp.maximum.at(greatest, row, values)
    return greatest


def _with_brightness(
    table: Clusters, photometry: Photometry, places: tuple[Array, ...], row: Array
) -> Clusters:
    """Add the peaks, masses and p-values. `row` says which cluster each of the places is in."""
    xp, rows = namespace(row), len(table)

    def at_places(images: Array) -> Array:
        return xp.broadcast_to(images, photometry.values.shape)[places].astype(np.float64)

    with np.errstate(invalid="ignore", over="ignore"):
        contrast = (
            at_places(photometry.residual) - to_device_of(photometry.background, row)[places[0]]
        )
        if photometry.unit is not None:
            contrast *= at_places(photometry.unit)
    mass = counting.sums(row, contrast, rows)
    dark = mass < 0 if photometry.dark is None else xp.full(rows, photometry.dark)
    sign = xp.where(dark, -1.0, 1.0)
    peak = sign * _greatest(at_places(photometry.values) * sign[row], row, rows)
    table = replace(table, peak=peak, mass=sign * mass)
    if photometry.p_values is None:
        return table
    return replace(table, p_value=-_greatest(-at_places(photometry.p_values), row, rows))


def tabulate(
    labels: Array, photometry: Photometry, *, first_image: int, with_pixels: bool
) -> Clusters:
    """Return the table of some label images, in each of which the labels are 1, 2, 3 …"""
    xp, (count, height, width) = namespace(labels), labels.shape
    flat = labels.reshape(-1)
    where = xp.flatnonzero(flat != 0)  # NumPy searches a mask far faster than numbers.
    if not len(where):
        return no_clusters(labels, with_pixels, photometry.p_values is not None)
    per_image = labels.reshape(count, -1).max(axis=1).astype(np.int64)
    before = xp.cumsum(per_image) - per_image
    row = flat[where] - 1 + before[where // (height * width)]
    rows = int(per_image.sum())
    size, every_row = counting.counts(row, rows), xp.arange(rows)
    box = xp.zeros((4, rows), np.int32)
    centroid = xp.empty((2, rows))
    box[:2] = checks.MAX_SIDE
    coordinates = [(where // width % height).astype(np.int32), (where % width).astype(np.int32)]
    for axis, along in enumerate(coordinates):
        xp.minimum.at(box[axis], row, along)
        xp.maximum.at(box[axis + 2], row, along + 1)
        centroid[axis] = counting.sums(row, along, rows) / size
    image = xp.searchsorted(before, every_row, side="right") - 1
    table = Clusters(image, every_row - before[image] + 1, size, box.T, centroid.T)
    pixels = _pixels_of(table, labels) if with_pixels else None
    table = replace(table, image=image + first_image, pixels=pixels)
    return _with_brightness(table, photometry, (where // (height * width), *coordinates), row)


def _pixels_of(table: Clusters, labels: Array) -> list[Array]:
    """Return the rows and columns of each cluster in the table, given the images' labels."""
    if not len(table):
        return []
    xp, most = namespace(labels), int(labels.max()) + 1
    image, y, x = xp.nonzero(labels)
    keys, wanted = image * most + labels[image, y, x], table.image * most + table.label
    row = xp.minimum(xp.searchsorted(wanted, keys), len(table) - 1)
    listed = wanted[row] == keys
    order = to_device_of(np.argsort(to_host(row[listed]), kind="stable"), labels)
    places = xp.stack([y[listed], x[listed]], axis=1).astype(np.int32)[order]
    return list(xp.split(places, np.cumsum(to_host(table.size))[:-1].tolist()))


@explains_capture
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

    With device input the columns are CuPy arrays, and the call synchronises.

    Parameters
    ----------
    images, threshold, connectivity, exclude, polarity, backend
        As in `largest_cluster`.
    min_size : int
    pixels : bool

    Returns
    -------
    Clusters
        One row for each cluster, ordered by image and then by label.

    Examples
    --------
    >>> found = clusters([[3, 0, 1], [2, 0, 0]], 1, min_size=2)
    >>> found.size.tolist(), found.box.tolist(), found.peak.tolist(), found.mass.tolist()
    ([2], [[0, 0, 2, 1]], [3.0], [5.0])
    """
    min_size = min(checks.whole_number(min_size, "min_size"), checks.MAX_PIXELS + 1)
    stack = Stack.of(images, threshold, exclude, *checks.polarities(polarity))
    engine = Engine.choose(backend, stack.images, connectivity)
    with device_of(stack.images):
        tables, done = [], 0
        for batch in stack.batches(CHUNK_PIXELS if pixels else None):
            table = Clusters(**engine.tabulate(batch, min_size)._asdict())
            if pixels:
                table = replace(table, pixels=_pixels_of(table, engine.label(batch)))
            tables.append(replace(table, image=table.image + done) if done else table)
            done += len(batch.images)
        if len(tables) == 1:
            return tables[0]
        return concatenated([no_clusters(stack.images, pixels, with_p_values=False), *tables])
