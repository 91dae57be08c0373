"""From the channels' largest clusters to each image's p-value and verdict."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array, on_device
from .channels import BlackPixels, Channel
from .measuring import Measures
from .nulls import NullTable


class ChannelResult(NamedTuple):
    """What one channel made of a batch: the size and p-value of each image's largest cluster."""

    channel: Channel
    table: NullTable
    black: BlackPixels
    size: Array
    p_value: Array


class Judged(NamedTuple):
    """A batch's verdicts, and the channels' results that they came from."""

    detected: Array
    size: Array
    p_value: Array
    channels: list[ChannelResult]
    blind: Array | None = None  # On a device: the images of which `NullTable.doubts` would speak.


@dataclass(eq=False)
class Criterion:
    """Gives each image the size and the p-value of its best channel."""

    channels: tuple[Channel, ...]
    tables: tuple[NullTable, ...]  # one for each channel
    alpha: float
    min_size: int | None  # decides in place of alpha

    def is_significant(self, size: Array, p_value: Array) -> Array:
        return p_value <= self.alpha if self.min_size is None else size >= self.min_size

    @functools.cached_property
    def _on_device(self) -> Any:
        from .verdicts_cuda import PackedTables

        return PackedTables.of(self.tables)

    def __getstate__(self) -> dict[str, Any]:
        """Whoever unpickles a detector may have no CuPy."""
        return {name: value for name, value in vars(self).items() if name != "_on_device"}

    def judge(self, measures: Measures) -> Judged:
        if on_device(measures.size):
            judged: Judged = self._on_device.judge(self, measures)
            return judged
        sizes, measured = measures.on_host()
        results = [
            ChannelResult(channel, table, black, size, table.p_values(measure, black))
            for channel, table, black, size, measure in zip(
                self.channels, self.tables, measures.black, sizes, measured, strict=True
            )
        ]
        size, p_value = results[0].size, results[0].p_value
        for other in results[1:]:
            better = other.size > size
            if self.min_size is None:
                better = (other.p_value < p_value) | ((other.p_value == p_value) & better)
            size = np.where(better, other.size, size)
            p_value = np.where(better, other.p_value, p_value)
        return Judged(self.is_significant(size, p_value), size, p_value, results)
