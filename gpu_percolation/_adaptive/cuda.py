"""The adaptive test on a device. It makes the same launches for any images, and never waits."""

from typing import Any

import cupy
import numpy as np

from .._labelling.engine import Engine
from .._runtime.batch import Batch
from .._runtime.cuda import arguments
from .._runtime.cuda.loader import WARPS, blocks_for, launch
from .._support.arithmetic import ceil_div
from .checks import READINGS
from .grid import grid_of
from .plan import SQUARE, STRETCH
from .verdicts import MassRule, MassVerdicts
from .whitening import patch_places


def _squares(shape: tuple[int, int]) -> int:
    return ceil_div(shape[0], SQUARE) * ceil_div(shape[1], SQUARE)


def judge(batch: Batch, rule: MassRule, engine: Engine) -> MassVerdicts:
    count, height, width = batch.images.shape
    grid, plan, squares = grid_of(height, width), rule.plan, _squares(rule.shape)
    packed = plan.packed.to_device_of(batch.images)
    memory = cupy.empty((count, plan.image_bytes), np.uint8)
    addresses = arguments.address(packed), arguments.address(memory)

    def run(file: str, kernel: str, blocks: int, *others: Any, stage: int = 0) -> None:
        """Give each image so many blocks."""
        own = arguments.struct(np.int64, *addresses, blocks, stage)
        pixel = batch.images.dtype if file == "encoding" else 1
        launch(f"adaptive/{file}.cu", kernel, count * blocks, own, *others, pixel=pixel)

    def score(stage: int) -> None:
        for_pieces = max(ceil_div(height, WARPS), blocks_for(len(grid.rows.block_basis) * width))
        run("scores", "fit_level", ceil_div(len(grid.areas), WARPS), stage=stage)
        run("scores", "fit_noise", ceil_div(len(grid.areas), WARPS), stage=stage)
        run("scores", "write_scores", squares, stage=stage)
        run("bands", "refit_level", for_pieces, stage=stage)
        run("bands", "fit_lines", 4, stage=stage)
        run("bands", "flatten", squares, stage=stage)

    pixels = arguments.unthresholded(batch)
    run("encoding", "read_runs", ceil_div(2 * (height + width), WARPS), pixels)
    run("encoding", "read_encoding", 1, pixels)
    run("encoding", "write_values", squares, pixels)
    score(stage=0)
    run("whitening", "fit_filter", blocks_for(len(patch_places(grid))))
    run("whitening", "apply_filter", squares)
    score(stage=1)
    for number, level in enumerate(rule.levels):
        run("pyramid", "smooth", _squares(level.shape), stage=number)
    run("pyramid", "measure_spreads", 3 * len(rule.levels))

    detected, blind, size, p_value = (
        cupy.empty(count, one) for one in (bool, bool, np.int32, float)
    )
    readings, stretches = cupy.empty((count, READINGS)), plan.nodes // STRETCH
    run("masses", "find_runs", stretches)
    run("masses", "join_runs", stretches, np.int32(engine.connectivity))
    run("masses", "weigh_runs", stretches)
    run("masses", "judge", stretches, arguments.addresses(detected, blind, size, p_value, readings))
    strides = plan.image_bytes, 4 * width, 4
    scores = cupy.ndarray(batch.images.shape, np.float32, memory.data + plan.scores_at, strides)
    return MassVerdicts(detected, size, p_value, blind, readings, scores, analyses=[])
