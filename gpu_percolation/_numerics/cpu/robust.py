"""Order statistics for compiled code.

Sorting spends its time on mispredicted branches. So an array is searched by counting the values
under a limit.
"""

from typing import Any

import numpy as np

from ..._runtime.cpu.jit import Pointer, compiled, helper, popcount, raw
from ..._runtime.cpu.lanes import (
    bits_of,
    greater,
    lane,
    lanes_at,
    lesser,
    where,
    zeros_like,
)
from ..._support.arrays import Array

LANES = 16
_PLAIN_HALVINGS = 16  # More than so many mean ties or far outliers.


@helper
def _pad(values: Pointer, count: int, out: Pointer) -> int:
    """Copy values, and then NaN up to whole vectors. Return that length."""
    for i in range(count):
        out[i] = values[i]
    for i in range(count, count + LANES):
        out[i] = np.nan
    return count + -count % LANES


@helper
def _count_up_to(values: Pointer, length: int, limit: float) -> int:
    count = 0
    for i in range(0, length, LANES):
        count += popcount(bits_of(lanes_at(values, i, LANES) <= limit))
    return count


@helper
def _nearest(values: Pointer, length: int, low: float, high: float) -> tuple[Any, Any]:
    """Return the least value above `low`, and the greatest that is not above `high`."""
    least = zeros_like(lanes_at(values, 0, LANES)) + np.inf
    most = zeros_like(least) - np.inf
    for i in range(0, length, LANES):
        lanes = lanes_at(values, i, LANES)
        least = lesser(where(lanes > low, lanes, np.inf), least)
        most = greater(where(lanes <= high, lanes, -np.inf), most)
    above, below = lane(least, 0), lane(most, 0)
    for i in range(1, LANES):
        above = min(above, lane(least, i))
        below = max(below, lane(most, i))
    return above, below


@helper
def _select(values: Pointer, length: int, index: int) -> Any:
    """Return the value at this index among those that are not NaN."""
    low, high = _nearest(values, length, -np.inf, np.inf)
    zeros, halvings = zeros_like(lanes_at(values, 0, LANES)), 0
    while low < high:
        middle = lane(zeros + (low / 2 + high / 2), 0)  # This rounds it to the values' type.
        middle = middle if middle < high else low
        count = _count_up_to(values, length, middle)
        halvings += 1
        if count == index or count == index + 1 or halvings > _PLAIN_HALVINGS:
            above, below = _nearest(values, length, middle, middle)
            if count == index or count == index + 1:
                return above if count == index else below
            low, high = (low, below) if count > index else (above, high)
        elif count > index:
            high = middle
        else:
            low = middle
    return high


@compiled
def nth_in_room(values: Array, index: int, room: Array) -> float:
    length = _pad(raw(values), len(values), raw(room))
    return float(_select(raw(room), length, index))


@helper
def quantile_in_place(room: Pointer, count: int, share: float) -> float:
    """Return a quantile of the first values that are not NaN, or 0. LANES more are overwritten."""
    length = _pad(room, count, room)
    numbers = _count_up_to(room, length, np.inf)
    return float(_select(room, length, int(share * numbers))) if numbers else 0.0
