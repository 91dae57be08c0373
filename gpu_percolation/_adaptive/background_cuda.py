"""`background.py` on the device, in the same launches whatever the images hold."""

from dataclasses import replace
from typing import Any

import cupy
import numpy as np

from .._inference.step import Prepared
from .._labelling.engine import Engine
from .._runtime.cuda import arguments
from .._runtime.cuda.loader import THREADS, blocks_for, launch
from .blocks_cuda import Grids
from .plain_objects import SUSPECT_WIDTH
from .step_cuda import (
    blocks_by_row,
    blocks_by_tile,
    float_struct,
    half_taps,
    new_images,
    new_masks,
    on_device,
)

_FILES = {
    "fit_roughly": "adaptive/background_fits.cu",
    "fit_finely": "adaptive/background_fits.cu",
    "tend_masks": "adaptive/background_masks.cu",
}
# As in those files and their headers.
_BEFORE_ROWS, _BEFORE_COLUMNS, _BETWEEN_ROUNDS, _BEFORE_MEANS, _FINISH = map(np.int32, range(5))
_PLANES, _PARTS, _LINE_WORDS, _STATE_WORDS = 10, 11, 30, 13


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
        launch(_FILES.get(kernel, "adaptive/background_passes.cu"), kernel, blocks, *shared, *own)

    for again in (False, True):
        run("fit_roughly", count, np.int32(again))
        run("despeckle", blocks_by_tile(batch, columns=THREADS - 2))
        run("smooth_suspects", blocks_by_tile(batch), float_struct(half_taps(SUSPECT_WIDTH)))
        run("tend_masks", count, _BEFORE_ROWS)
        run("sum_lines", count * blocks_for(_PARTS * height), np.int32(False))
        run("tend_masks", count, _BEFORE_COLUMNS)
        run("sum_lines", count * blocks_for(_PARTS * width), np.int32(True))
        run("tend_masks", count, _BEFORE_MEANS if again else _BETWEEN_ROUNDS)
    run("measure_blocks", grids.strips)
    run("fit_finely", count)
    run("write_residuals", blocks_by_row(batch))
    run("tend_masks", count, _FINISH)
    return result
