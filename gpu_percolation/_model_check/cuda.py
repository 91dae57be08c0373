"""`diagnostics.py` on the device."""

import cupy
import numpy as np

from .._numerics.pixels import float_type
from .._runtime.batch import Batch
from .._runtime.cuda import arguments
from .._runtime.cuda.loader import launch
from .._support.arithmetic import ceil_div
from .._support.arrays import Array
from .diagnostics import DIAGNOSTICS, DiagnosticOptions
from .extremes import rare_share
from .tiles import SIDE, ordered_step, tile_grid

# Working memory for each tile, which `Planes` and `Tiles` in dependence.cuh lay out.
_PLANES = 5
ARRAYS = 16


def diagnose(options: DiagnosticOptions, given: Batch, residual: Batch) -> Array:
    (count, height, width), dtype = residual.images.shape, residual.images.dtype
    down, across = tile_grid(height, width)
    tiles, real = down * across, float_type(dtype)
    step = ordered_step(tiles)
    values = cupy.empty((count, tiles * ceil_div(SIDE**2, step)), real)
    planes = cupy.empty((count, tiles, _PLANES), np.uint64)
    arrays = cupy.empty((count, ARRAYS, tiles), np.float32)
    limits = cupy.empty((count, 2), real)
    diagnostics = cupy.zeros((count, len(DIAGNOSTICS)), np.float32)
    memory = arguments.addresses(values, planes, arrays, limits, diagnostics)
    source = arguments.unthresholded(residual)
    sample = arguments.struct(np.int32, height, width, down, across)

    wanted = arguments.struct(np.float64, rare_share(height * width), *options.numbers)
    launch(
        "model_check/diagnostics.cu",
        "score_tiles",
        count,
        source,
        sample,
        np.int32(step),
        wanted,
        memory,
        pixel=dtype,
    )
    pattern = options.resident_pattern.to_device_of(diagnostics)
    settings = (
        np.int32(options.polarities[0]),
        np.int32(options.correlated),
        np.int64(arguments.address(pattern)),
        np.float32(options.expected.black_share if options.expected else np.nan),
    )
    launch("model_check/diagnostics.cu", "diagnose", count, sample, *settings, memory, pixel=dtype)
    if options.spots:
        blocks = arguments.blocks_for_rows(height // 2, width)
        extent = np.array([height, width, blocks], np.int32)
        launch(
            "model_check/extremes.cu",
            "find_spots",
            count * blocks,
            source,
            *extent,
            limits,
            diagnostics,
            pixel=dtype,
        )
    source = arguments.unthresholded(given)
    launch(
        "model_check/extremes.cu",
        "find_constants",
        count,
        source,
        sample,
        diagnostics,
        pixel=given.images.dtype,
    )
    return diagnostics
