"""`clusters.py` on the CPU backend, which is shown only the rows that matter."""

import numpy as np
from numpy.typing import NDArray

from ...._labelling.cpu.tabulating import tabulate
from ...._labelling.oracle import Table
from ...._runtime.batch import Batch
from ...._support.arrays import Array
from ..clusters import rows_of


def largest_clusters(image: NDArray[np.uint8], threshold: int, connectivity: int) -> Array:
    words = image.view(np.uint64) if image.shape[1] % 8 == 0 else image
    busy = np.bitwise_or.reduce(words, axis=1) > 0
    kept = np.flatnonzero(busy | np.roll(busy, 1))  # with a blank row to part each stretch
    if not len(kept):
        return rows_of(Table.empty(0, np), threshold)
    table = tabulate(Batch(image[kept][None], threshold), connectivity, 1, weighed=False)
    tops = table.box[:, 0]
    skipped = (kept[tops] - tops).astype(np.int32)
    table.box[:, ::2] += skipped[:, None]
    table.centroid[:, 0] += skipped
    return rows_of(table, threshold)
