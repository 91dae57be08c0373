"""From the channels' largest clusters to each image's p-value and verdict."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array, beside, on_device
from .channels import BlackPixels, Channel, SizeChannel
from .count_tables import CountTables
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

    def judge(self, measures: Measures, may_wait: bool) -> Judged:
        """Return the verdicts where the measures lie.

        A device needs every table beforehand. While some are missing, a call that may wait asks
        the host, which simulates only those that it meets.
        """
        if not on_device(measures.size):
            return self._judge_on_host(measures)
        if not isinstance(self.channels[0], SizeChannel):
            from . import mass_cuda

            return mass_cuda.judge(self, measures)
        table = self.tables[0]
        if not (may_wait and isinstance(table, CountTables) and not table.is_complete):
            judged: Judged = self._on_device.judge(self, measures)
            return judged
        black = [one.with_numbers_on_host() for one in measures.black]
        judged = self._judge_on_host(measures._replace(black=black))
        blind = np.full(len(judged.size), any(map(table.doubts, black)))
        detected, size, p_value, blind = (
            beside(one, measures.size) for one in (*judged[:3], blind)
        )
        return Judged(detected, size, p_value, judged.channels, blind)

    def _judge_on_host(self, measures: Measures) -> Judged:
        sizes, measured = measures.on_host(self.channels)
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
