"""`texture.py` on the device."""

from dataclasses import replace
from typing import cast

import cupy
import numpy as np

from .._inference.channels import polarities_of
from .._inference.verdicts import ChunkResult
from .._labelling.engine import Engine
from .._runtime.cuda import arguments
from .._runtime.cuda.loader import launch
from .._support.arrays import Array
from .mass import MassChannel
from .mass_cuda import heaviest
from .step_cuda import new_images, new_masks, on_device, sides
from .texture import one_of_each_scale, widest_of


def find_doubts(judged: ChunkResult, engine: Engine) -> Array:
    given, batch = judged.given, judged.prepared
    scales = one_of_each_scale(judged)
    sides_of_each = [(one, dark) for one in scales for dark in (False, True)]
    found = heaviest(
        [replace(cast(MassChannel, one.channel), dark=dark) for one, dark in sides_of_each],
        [one.black for one, _ in sides_of_each],
        engine.connectivity,
        [one.table for one, _ in sides_of_each],
    )
    doubts = cupy.empty((len(batch.images), 1), np.int32)
    memory = (
        *(
            batch.residual,
            on_device(batch).usable,
            batch.background,
            batch.posterised,
            batch.has_blatant,
        ),
        *(judged.detected, judged.p_value, widest_of(judged).p_value, found.rare, found.mass),
        *(new_masks(batch), new_images(batch), doubts),
    )
    dark, *other = polarities_of(one.channel for one in judged.channels)
    settings = *sides(batch), np.int32(len(scales)), np.int32(-1 if other else dark)
    masked = arguments.struct(np.int64, *arguments.strided(given.exclude))
    launch(
        "adaptive/texture.cu",
        "find_doubts",
        len(doubts),
        *settings,
        masked,
        arguments.addresses(*memory),
    )
    return doubts
