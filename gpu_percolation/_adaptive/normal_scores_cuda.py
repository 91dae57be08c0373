"""`normal_scores.py` on the device."""

from dataclasses import replace
from typing import Any

import cupy
import numpy as np

from .._inference.step import Prepared
from .._labelling.engine import Engine
from .._runtime.cuda import arguments
from .._runtime.cuda.loader import THREADS, launch
from .blocks_cuda import Grids
from .normal_scores import BINS, DETAIL_TAPS, detail_step
from .step_cuda import blocks_by_row, blocks_by_tile, float_struct, new_images, new_masks, on_device

_START, _AFTER_SQUARES, _AFTER_DETAIL, _FINISH = map(np.int32, range(4))  # As in normal_scores.cu.
_PLANES, _ROWS_A_BLOCK, _DETAIL_ROWS = 3, 32, 8


def normal_scores(batch: Prepared, engine: Engine) -> Prepared:
    batch, grids, scores = on_device(batch), Grids(batch), new_images(batch)
    count, _, width = batch.images.shape
    given = batch.images, batch.blatant, batch.has_blatant, batch.usable, batch.background
    states = cupy.empty((count, 2 * BINS + 1), np.int32)
    memory = *given, new_masks(batch, _PLANES), states, new_images(batch), new_images(batch), scores
    shared = grids.struct, arguments.addresses(*memory)

    def run(kernel: str, blocks: int, *own: Any) -> None:
        launch("adaptive/normal_scores.cu", kernel, blocks, *shared, *own)

    step = detail_step(grids.blocks)
    columns = THREADS + 1 - DETAIL_TAPS.shape[1]
    run("fit", count, _START)
    run("measure_blocks", grids.strips, np.int32(0))
    run("fit", count, _AFTER_SQUARES)
    run("divide", blocks_by_row(batch))
    taps = float_struct(*DETAIL_TAPS)
    run("measure_detail", blocks_by_tile(batch, _DETAIL_ROWS * step, columns), np.int32(step), taps)
    run("measure_blocks", grids.strips, np.int32(step))
    run("fit", count, _AFTER_DETAIL)
    run("count_bins", blocks_by_tile(batch, _ROWS_A_BLOCK, width))
    run("fit", count, _FINISH)
    run("write_scores", blocks_by_row(batch))
    return replace(batch, images=scores)
