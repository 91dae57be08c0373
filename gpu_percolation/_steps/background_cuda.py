"""`background.py` on the device, in the same launches whatever the images hold."""

from dataclasses import replace
from typing import Any

import cupy
import numpy as np

from .._backends.cuda import arguments
from .._backends.cuda.loader import THREADS, blocks_for, launch
from .._clusters.engine import Engine
from .blocks_cuda import Grids
from .plain_objects import SUSPECT_WIDTH
from .step import Prepared
from .step_cuda import (
    blocks_by_row,
    blocks_by_tile,
    float_struct,
    half_taps,
    new_images,
    new_masks,
    on_device,
)

# As in background.cu and bands.cuh.
_START, _BEFORE_ROWS, _BEFORE_COLUMNS, _AGAIN, _BEFORE_MEANS, _FINE, _FINISH = range(7)
_PLANES, _PARTS, _LINE_WORDS, _STATE_WORDS = 10, 11, 30, 12


def fit_background(batch: Prepared, engine: Engine) -> Prepared:
    batch, grids = on_device(batch), Grids(batch)
    count, height, width = batch.images.shape
    result = replace(
        batch,
        usable=new_masks(batch),
        background=new_masks(batch),
        residual=new_images(batch),
        images=new_images(batch),
        blatant=new_images(batch),
        has_blatant=cupy.empty((count, 2), bool),
        is_whole=cupy.empty(count, bool),
    )
    memory = (
        *(batch.images, batch.usable, batch.gaps),
        *(result.usable, result.background, new_masks(batch, _PLANES)),
        *(result.residual, result.images, result.blatant),
        *(cupy.empty(blocks_by_tile(batch), np.float32), new_images(batch)),
        cupy.empty((count, height + width, _LINE_WORDS), np.int32),
        cupy.empty((count, _STATE_WORDS), np.int32),
        *(result.has_blatant, result.is_whole),
    )
    shared = grids.struct, arguments.addresses(*memory)

    def run(kernel: str, blocks: int, *own: Any) -> None:
        launch("background.cu", kernel, blocks, *shared, *own)

    def fit(stage: int) -> None:
        run("fit", count, np.int32(stage))

    for first_stage in (_START, _AGAIN):
        fit(first_stage)
        run("despeckle", blocks_by_tile(batch, columns=THREADS - 2))
        run("smooth_suspects", blocks_by_tile(batch), float_struct(half_taps(SUSPECT_WIDTH)))
        fit(_BEFORE_ROWS)
        run("sum_lines", count * blocks_for(_PARTS * height), np.int32(False))
        fit(_BEFORE_COLUMNS)
        run("sum_lines", count * blocks_for(_PARTS * width), np.int32(True))
    fit(_BEFORE_MEANS)
    run("measure_blocks", grids.launch_by_block)
    fit(_FINE)
    run("write_residuals", blocks_by_row(batch))
    fit(_FINISH)
    return result
