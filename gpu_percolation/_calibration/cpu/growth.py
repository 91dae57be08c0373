"""Grow single clusters far into the tail of their size distribution.

This is Leath's growth with pruning and enrichment (Grassberger's PERM). A cluster that is fitter
than the average at its size is copied, with its weight shared between the copies, and a less fit
one is dropped half of the time with its weight doubled otherwise. Sums of weights stay unbiased.
Copies run depth first, so one map of visited sites serves them all.
"""

import numpy as np
from numpy.typing import NDArray

from ..._runtime.cpu.jit import compiled
from ..._support.arrays import Floats, Mask

_MAX_COPIES = 8
_MIN_DRAWN = 0.25  # A smaller p is drawn with this chance instead, and the weight makes up for it.


@compiled
def grow_clusters(
    rng: np.random.Generator,
    origins: NDArray[np.int64],
    shape: tuple[int, int],
    exclude: Mask,
    steps: NDArray[np.int64],
    p: float,
    promise: Floats,
    visited: NDArray[np.int8],
    earlier: float,
    fitness: Floats,
    reached: Floats,
    stop: Mask,
) -> None:
    """Add to reached[s] the weight of the clusters that reach s pixels from the black `origins`.

    `steps` lead to a site's neighbours. `visited` is all zero and wraps round the origin; its sides
    are powers of two. A cluster with n untested neighbours has fitness weight × promise[n], and
    `fitness` holds the sums of that over `earlier` origins. Setting stop[0] ends the call.
    """
    most = len(reached) - 1
    wrap_y, wrap_x = visited.shape[0] - 1, visited.shape[1] - 1
    queue = np.empty((len(steps) * most + 1, 2), np.int32)
    drawn = max(p, _MIN_DRAWN)
    if_black, if_white = p / drawn, (1 - p) / (1 - drawn)
    saved, saved_weight = np.empty((most + 1, 4), np.int64), np.empty(most + 1)
    for tour in range(len(origins)):
        top, left = origins[tour] // shape[1], origins[tour] % shape[1]
        queue[0, 0] = queue[0, 1] = 0
        visited[0, 0] = 1
        size, head, tail, weight, depth = 0, 0, 1, 1.0, 0
        while True:
            while head < tail:
                head += 1
                if size and rng.random() >= drawn:
                    weight *= if_white
                    continue
                weight *= if_black if size else 1.0
                size += 1
                reached[size] += weight
                if size == most:
                    break
                for step in range(len(steps)):
                    y, x = queue[head - 1, 0] + steps[step, 0], queue[head - 1, 1] + steps[step, 1]
                    inside = 0 <= top + y < shape[0] and 0 <= left + x < shape[1]
                    if inside and not (len(exclude) and exclude[top + y, left + x]):
                        queue[tail, 0], queue[tail, 1] = y, x
                        tail += 1 - visited[y & wrap_y, x & wrap_x]
                        visited[y & wrap_y, x & wrap_x] = 1
                own = weight * promise[min(tail - head, len(promise) - 1)]
                fitness[size] += own
                ratio = own * (earlier + tour + 1) / fitness[size] * (head < tail)
                if ratio > 2.5:
                    copies = int(min(ratio, _MAX_COPIES))
                    weight /= copies
                    saved[depth, 0], saved[depth, 1], saved[depth, 2] = size, head, tail
                    saved[depth, 3], saved_weight[depth] = copies - 1, weight
                    depth += 1
                elif ratio < 0.4:
                    if rng.random() < 0.5:
                        break
                    weight *= 2
            if stop[0]:
                return
            last = depth - 1
            keep = saved[last, 2] if depth else 0
            for site in range(keep, tail):
                visited[queue[site, 0] & wrap_y, queue[site, 1] & wrap_x] = 0
            if not depth:
                break
            size, head, tail, weight = saved[last, 0], saved[last, 1], keep, saved_weight[last]
            saved[last, 3] -= 1
            depth -= saved[last, 3] == 0
