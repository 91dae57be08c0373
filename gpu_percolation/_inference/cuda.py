"""What both tests' verdicts have in common on a device."""

from typing import NamedTuple

import cupy
import numpy as np

from .._support.arrays import Array
from .measuring import Measures
from .verdicts import ChannelResult, DecisionRule, Decisions


class Outputs(NamedTuple):
    """What a kernel that judges writes: each channel's p-values, and then each image's verdict."""

    p_values: Array
    size: Array
    p_value: Array
    detected: Array
    blind: Array

    @classmethod
    def empty(cls, channels: int, count: int) -> "Outputs":
        return cls(
            p_values=cupy.empty((channels, count)),
            size=cupy.empty(count, np.int32),
            p_value=cupy.empty(count),
            detected=cupy.empty(count, bool),
            blind=cupy.empty(count, bool),
        )

    def decisions(self, rule: DecisionRule, measures: Measures, sizes: Array) -> Decisions:
        columns = rule.channels, rule.tables, measures.black, sizes, self.p_values
        results = list(map(ChannelResult, *columns))
        return Decisions(self.detected, self.size, self.p_value, self.blind, results)
