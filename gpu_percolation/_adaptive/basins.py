"""Split a field's clusters where it dips clearly between two peaks."""

from typing import NamedTuple

import numpy as np

from .._runtime.forms import forms
from .._support.arrays import Floats, Integers

DIP = 0.55  # Two peaks stay apart if the field falls to this share of the lower one between them,
PROMINENCE = 4.0  # and by so many σ, which noise on a plateau or on a halo does not.
# Neighbours as (down, across), such that the first 4, 6 or 8 are those of each connectivity.
NEIGHBOURS = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1))


class Basins(NamedTuple):
    """The pixels above a threshold, the highest first. A group has its first one's index."""

    y: Integers
    x: Integers
    height: Floats
    basin: Integers
    cluster: Integers


def root(parents: Integers, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@forms(cpu=".cpu.basins", cuda=None)
def flood(
    places: Integers,
    heights: Floats,
    steps: Integers,
    index: Integers,
    basin: Integers,
    cluster: Integers,
) -> None:
    """Lower the water from the highest pixel down. Each pixel joins its highest neighbour.

    `index` has each pixel's index plus one, at its place in a flat image with an empty rim.
    `basin` and `cluster` are union-find parents, and end as roots.
    """
    for pixel in range(len(places)):
        highest = pixel
        for step in steps:
            other = index[places[pixel] + step] - 1
            if 0 <= other < highest:
                highest = other
        basin[pixel], cluster[pixel] = basin[highest], cluster[highest]
        for step in steps:
            other = index[places[pixel] + step] - 1
            if not highest < other < pixel:
                continue
            one, two = root(cluster, pixel), root(cluster, other)
            cluster[max(one, two)] = min(one, two)
            one, two = root(basin, pixel), root(basin, other)
            lower_peak = heights[max(one, two)]
            if heights[pixel] > min(DIP * lower_peak, lower_peak - PROMINENCE):
                basin[max(one, two)] = min(one, two)
    for pixel in range(len(places)):
        basin[pixel], cluster[pixel] = basin[basin[pixel]], cluster[cluster[pixel]]


def basins_of(
    field: Floats, unit: float, threshold: float, connectivity: int, backend: str
) -> Basins:
    """`unit` is the field's σ, or its negative for dark objects. The threshold is in that unit."""
    beyond = np.greater if unit > 0 else np.less
    places = np.flatnonzero(beyond(field, np.float32(threshold * unit)))
    heights = field.ravel()[places] / np.float32(unit)
    order = np.argsort(-heights)
    y, x = np.divmod(places[order].astype(np.int32), field.shape[1])
    width = field.shape[1] + 2
    index, places = np.zeros((len(field) + 2) * width, np.int32), (y + 1) * width + x + 1
    basin, cluster = np.arange(len(y), dtype=np.int32), np.arange(len(y), dtype=np.int32)
    index[places] = basin + 1
    steps = np.array(NEIGHBOURS[:connectivity]) @ (width, 1)
    flood.on(backend)(places, heights[order], steps, index, basin, cluster)
    return Basins(y, x, heights[order], basin, cluster)
