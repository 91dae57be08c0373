"""float32 numbers for compiled loops, where a plain literal would widen the arithmetic."""

from typing import Any, TypeAlias

import numpy as np

from .jit import inlined

Single: TypeAlias = Any  # a float32

ZERO, HALF, ONE, NAN, INFINITY = np.array([0, 0.5, 1, np.nan, np.inf], np.float32)


@inlined
def unmasked(value: Any) -> Any:
    """Hide from LLVM that a float may be the one that it replaces.

    It would write the others with a masked store, which on AMD processors takes 40 cycles.
    """
    return value + ZERO


@inlined
def greater(one: Single, other: Single) -> Single:
    """One instruction, which gives `other` if either is NaN."""
    return one if one > other else other


@inlined
def lesser(one: Single, other: Single) -> Single:
    return one if one < other else other
