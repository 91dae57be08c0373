"""`rank_scores.py` on the device."""

import cupy
import numpy as np

from .._backends import Batch, Ranked
from .._backends.cuda import arguments
from .._backends.cuda.loader import launch
from .._backends.rule import rule_for_all
from .._support.arrays import Array
from .rank_scores import SCORE_SHARES, can_have_gaps


def rank_scores(batch: Batch, cuts: Ranked) -> tuple[Array, Array | None]:
    count, dtype = len(batch.images), batch.images.dtype
    height, width, blocks = arguments.rows(batch)
    scores = cupy.empty(batch.images.shape, np.int8)
    unusable = cupy.empty(scores.shape, bool) if can_have_gaps(batch) else None
    launch(
        "exact/scores.cu",
        "rank_scores",
        count * blocks,
        arguments.unthresholded(batch),
        *np.array([height, width, blocks], np.int32),
        arguments.struct(np.int64, *rule_for_all(dtype)),
        arguments.struct(np.float64, *SCORE_SHARES),
        arguments.addresses(*cuts),
        scores,
        np.int64(arguments.address(unusable)),
        pixel=dtype.itemsize,
    )
    return scores, unusable
