"""`clusters.py` on the device."""

import functools

import cupy
import numpy as np

from ..._backends import Batch
from ..._backends.cuda import arguments
from ..._backends.cuda.loader import blocks_for, launch
from ..._support.arithmetic import ceil_div
from ..._support.arrays import Array
from .clusters import MOST_CLUSTERS, ROW


def largest_clusters(image: Array, threshold: int, connectivity: int) -> Array:
    height, width = image.shape
    source, _ = arguments.batch_struct(Batch(image[None], threshold))
    grid = arguments.grid(image.shape, connectivity)
    tiles = arguments.tiles_in(image.shape)
    words = cupy.empty(height * ceil_div(width, 32), np.uint32)
    parent, size = cupy.empty((2, image.size), np.int32)
    nodes = cupy.empty(height * ceil_div(width, 2), np.int32)
    counters = cupy.empty((2, 1), np.int32)
    forest = arguments.addresses(words, parent, size, None, counters[0])
    roots = arguments.addresses(nodes, counters[1])
    table = cupy.empty(MOST_CLUSTERS * ROW.itemsize, np.uint8)
    run = functools.partial(launch, "video/largest_clusters.cu")
    run("find_marks", tiles, source, grid, forest, roots)
    run("join_runs", tiles, grid, forest)
    run("choose_largest", blocks_for(words.size), grid, forest, roots, table)
    run("describe_largest", blocks_for(words.size), image, np.int32(threshold), grid, forest, table)
    return table
