"""`dither.py` for compiled code."""

from typing import Any

import numpy as np

from ..._runtime.cpu.jit import inlined
from ..._runtime.cpu.lanes import converted
from ..dither import CHANCE_BITS, FACTORS

_FIRST, _SECOND = FACTORS


@inlined
def scrambled(numbers: Any) -> Any:
    """Take and return a vector of uint32."""
    numbers = (numbers ^ (numbers >> 16)) * _FIRST
    numbers = (numbers ^ (numbers >> 13)) * _SECOND
    return numbers ^ (numbers >> 16)


@inlined
def chances(salted_places: Any) -> Any:
    """Take a vector of uint32, and return one of int32."""
    return converted(scrambled(salted_places) >> (32 - CHANCE_BITS), np.int32)
