"""`size_channel.py` on the device, with no wait."""

import cupy
import numpy as np

from .._backends import Ranked
from .._backends.cuda import arguments
from .._backends.cuda.loader import blocks_for, launch
from .._backends.rule import rule_for_all
from .._support.arrays import Array


def split_at(ranked: Ranked, share: float, dark: bool) -> tuple[Array, Array]:
    count, dtype = len(ranked.value), ranked.value.dtype
    thresholds, black = cupy.empty(count, dtype), cupy.empty(count, np.int64)
    everything = arguments.struct(np.int64, *rule_for_all(dtype))
    settings = np.float64(share), np.int32(dark), everything, np.int32(count)
    launch(
        "exact/verdicts.cu",
        "own_thresholds",
        blocks_for(count),
        *ranked,
        *settings,
        thresholds,
        black,
        pixel=dtype.itemsize,
    )
    return thresholds, black
