"""The largest clusters of an image, in a table of fixed length."""

from typing import NamedTuple

import numpy as np

from ..._labelling import oracle
from ..._labelling.oracle import Table
from ..._runtime.batch import Batch
from ..._runtime.forms import forms
from ..._support.arrays import Array
from ..frames import Box

MAX_CLUSTERS = 32
# As `Row` in largest_clusters.cu. The sums are of the pixels' rows and columns.
ROW = np.dtype(
    [("sums", np.int64, 2), ("box", np.int32, 4), ("size", np.int32), ("strong", np.int32)]
)


class Cluster(NamedTuple):
    size: int
    box: Box
    y: float
    x: float
    strong: int = 0  # how many of its pixels are above the threshold
    contrast: float = 0  # where that is measured


def rows_of(table: Table, threshold: int) -> Array:
    """Keep the largest clusters of a table, and of equal ones the first."""
    order = np.argsort(-table.size, kind="stable")[:MAX_CLUSTERS]
    rows = np.zeros(MAX_CLUSTERS, ROW)
    kept = rows[: len(order)]
    kept["size"] = table.size[order]
    kept["strong"] = table.mass[order] - threshold * table.size[order]
    kept["box"] = table.box[order]
    kept["sums"] = np.rint(table.centroid[order] * table.size[order, None])
    return rows.view(np.uint8)


@forms(cpu=".cpu.clusters", cuda=".cuda")
def largest_clusters(image: Array, threshold: int, connectivity: int) -> Array:
    """Return the bytes of `MAX_CLUSTERS` rows, beside the image. Unused rows have size 0.

    The image is uint8, and no pixel is more than 1 above the threshold.
    """
    batch = Batch(np.where(image >= threshold, image, 0)[None], threshold)  # Masses are then sums.
    return rows_of(oracle.tabulate(batch, connectivity, 1), threshold)


def read_clusters(table: Array) -> list[Cluster]:
    """Take the result of `largest_clusters` on the host. The largest comes first."""
    rows = table.view(ROW)
    columns = zip(*(rows[name].tolist() for name in ROW.names or ()), strict=True)
    return [
        Cluster(size, tuple(box), y / size, x / size, strong)
        for (y, x), box, size, strong in columns
        if size
    ]
