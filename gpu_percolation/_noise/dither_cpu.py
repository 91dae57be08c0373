"""`dither.py` for compiled code. Every result is cut to 32 bits, so that loops use narrow lanes."""

from typing import Any

import numpy as np

from .._backends.cpu.jit import inlined
from .dither import CHANCE_BITS, FACTORS

_FIRST, _SECOND = map(np.uint32, FACTORS)


@inlined
def scrambled(number: Any) -> Any:
    mixed = np.uint32(number)
    mixed = np.uint32(np.uint32(mixed ^ (mixed >> np.uint32(16))) * _FIRST)
    mixed = np.uint32(np.uint32(mixed ^ (mixed >> np.uint32(13))) * _SECOND)
    return np.uint32(mixed ^ (mixed >> np.uint32(16)))


@inlined
def chance_at(salted_place: int) -> Any:
    return np.int32(scrambled(salted_place) >> np.uint32(32 - CHANCE_BITS))
