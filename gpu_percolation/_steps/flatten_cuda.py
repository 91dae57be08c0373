"""`flatten.py` on the device, in nine launches whatever the images hold."""

import cupy
import numpy as np

from .._backends import Batch
from .._backends.cuda import arguments
from .._backends.cuda.loader import WARPS, launch
from .._noise.pixels import float_type
from .._support.arithmetic import ceil_div
from .._support.arrays import Array
from .flatten import SPREAD_DEGREE, pooling_step
from .mesh import MOST_DEGREE, SAMPLES, STIFF, TAPS, Mesh

_START, _AFTER_ROWS, _AFTER_COLUMNS, _FINISH = map(np.int32, range(4))  # As in flatten.cu.
# Working memory for each image, which `Image` and `State` in flatten.cu lay out.
BLOCK_ARRAYS = 7
LINE_ARRAYS = 4
_STATE_WORDS = 4


def flatten(batch: Batch, mesh: Mesh) -> tuple[Array, Array]:
    (count, height, width), dtype = batch.images.shape, batch.images.dtype
    real = float_type(dtype)
    rows = mesh.rows
    columns = mesh.columns
    blocks = mesh.shape[0] * mesh.shape[1]
    pooled = ceil_div(blocks * SAMPLES, pooling_step(mesh))
    tables = [table.beside(batch.images) for table in mesh.resident_tables[real]]
    counts = mesh.terms_up_to[[1, STIFF, SPREAD_DEGREE, MOST_DEGREE]]
    axes = rows.blocks, rows.size, rows.margin, columns.blocks, columns.size, columns.margin
    numbers = height, width, *axes, mesh.local, pooling_step(mesh), *counts

    residuals, units = cupy.empty(batch.images.shape, real), cupy.empty(batch.images.shape, real)
    profiles = (count, max(1, rows.blocks - TAPS + 1), width, TAPS)
    memory = (
        residuals,
        units,
        cupy.empty((count, _STATE_WORDS)),
        cupy.empty((count, BLOCK_ARRAYS, blocks)),
        cupy.empty((count, pooled), real),
        cupy.empty((count, LINE_ARRAYS, height + width), real),
        cupy.empty(profiles, real),
        cupy.empty(profiles, real),
    )
    shared = (
        arguments.unthresholded(batch),
        arguments.struct(np.int32, *numbers),
        arguments.addresses(*tables),
        arguments.addresses(*memory),
    )

    def run(kernel: str, blocks_an_image: int, *own: Array) -> None:
        launch("exact/flatten.cu", kernel, count * blocks_an_image, *shared, *own, pixel=dtype)

    for_rows, for_columns = ceil_div(height, WARPS), ceil_div(width, 32)
    run("fit", 1, _START)
    run("measure_rows", for_rows)
    run("fit", 1, _AFTER_ROWS)
    run("measure_columns", for_columns)
    run("fit", 1, _AFTER_COLUMNS)
    run("measure_blocks", ceil_div(blocks, WARPS))
    run("fit", 1, _FINISH)
    run("polish_bands", for_rows + for_columns)
    run("write_residuals", for_rows)
    return residuals, units
