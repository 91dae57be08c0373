"""Newman and Ziff's sweep: blacken the pixels one by one, and follow the largest cluster."""

import numpy as np
from numpy.typing import NDArray

from ..._labelling.cpu.forest import unite
from ..._runtime.cpu.jit import compiled, raw


@compiled
def largest_by_count(
    order: NDArray[np.int64],
    steps: NDArray[np.int64],
    parent: NDArray[np.int32],
    size: NDArray[np.int32],
) -> NDArray[np.int32]:
    """Return the largest cluster after 0, 1, 2 … of the sites in `order` have turned black.

    Sites are indices into a grid with a white rim, and `steps` lead to their neighbours.
    `parent` and `size` have a zero for each cell of the grid.
    """
    largest = np.zeros(len(order) + 1, np.int32)
    for count in range(len(order)):
        site, best = order[count], max(largest[count], 1)
        parent[site], size[site] = site, 1
        for step in steps:
            if size[site + step]:
                best = max(best, unite(raw(parent), raw(size), site, site + step))
        largest[count + 1] = best
    return largest
