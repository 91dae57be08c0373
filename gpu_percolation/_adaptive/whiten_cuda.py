"""`whiten.py` on the device."""

from dataclasses import replace

import cupy

from .._inference.step import Prepared
from .._labelling.engine import Engine
from .._runtime.cuda import arguments
from .._runtime.cuda.loader import THREADS, launch
from .noise.windows import gaussian_taps
from .step_cuda import (
    blocks_by_row,
    blocks_by_tile,
    float_struct,
    new_images,
    new_masks,
    on_device,
    sides,
)
from .whiten import FILL_WIDTH, RADIUS

_FILTER_WORDS = 26 * 26 + 26  # As in whiten.cu.


def whiten(batch: Prepared, engine: Engine) -> Prepared:
    batch, count, white = on_device(batch), len(batch.images), new_images(batch)
    masks = batch.usable, batch.background, new_masks(batch)
    memory = batch.images, *masks, cupy.empty((count, _FILTER_WORDS)), new_images(batch), white
    shared = *sides(batch), arguments.addresses(*memory)
    taps = float_struct(gaussian_taps(FILL_WIDTH))
    launch("adaptive/whiten.cu", "fill_holes", blocks_by_row(batch), *shared, taps)
    launch("adaptive/whiten.cu", "fit_filter", count, *shared)
    launch(
        "adaptive/whiten.cu",
        "apply_filter",
        blocks_by_tile(batch, columns=THREADS - 2 * RADIUS),
        *shared,
    )
    return replace(batch, images=white)
