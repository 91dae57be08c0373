"""The structs of cells.cuh."""

import numpy as np

from ..._backends.cuda import arguments
from ..._backends.cuda.loader import blocks_for
from ..._support.arrays import Array
from .learning import MOST_BOXES
from .scene import Scene, cell_grid, cell_side


def frame_struct(frame: Array) -> Array:
    return arguments.struct(np.int64, arguments.address(frame), frame.itemsize)


def boxes_struct(boxes: Array) -> Array:
    fields = np.zeros((MOST_BOXES, 5), np.int32)
    fields[: len(boxes)] = boxes
    return arguments.struct(np.int32, *fields.ravel().tolist(), len(boxes))


def by_column(frame: Array, scene: Scene) -> tuple[int, Array, Array, Array]:
    """Return the number of blocks, and the first arguments, of a kernel in scene.cu."""
    down, across = cell_grid(frame.shape)
    cells = arguments.struct(np.int32, *frame.shape, cell_side(frame.shape), down, across)
    return (
        down * blocks_for(frame.shape[1]),
        frame_struct(frame),
        arguments.addresses(*scene),
        cells,
    )
