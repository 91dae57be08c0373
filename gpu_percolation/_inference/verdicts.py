"""From the channels' largest clusters to each image's p-value and verdict."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._runtime.batch import Batch
from .._support.arrays import Array
from .channels import BlackPixels, Channel, polarities_of
from .measuring import Measures
from .step import Prepared

BLIND = (
    "so many pixels of an image are black that no size is significant at this alpha; "
    "use more trials, or a threshold that leaves fewer pixels black"
)


class NullTable(Protocol):
    """Turns a channel's measure into a p-value."""

    def p_values(self, measure: Array, black: BlackPixels) -> Array:
        """Judge one cluster of each image, or many clusters of a single image."""

    def is_blind(self, black: BlackPixels) -> bool:
        """Tell whether there is an image among these in which no cluster could be significant."""

    def critical_size(self, alpha: float) -> int | None:
        """Return the least significant size, if there is one and it is the same in all images."""


class ChannelResult(NamedTuple):
    """What one channel made of a batch: the size and p-value of each image's largest cluster."""

    channel: Channel
    table: NullTable
    black: BlackPixels
    size: Array
    p_value: Array


class Decisions(NamedTuple):
    """A row for each image, and the channels' results that they came from."""

    detected: Array
    size: Array
    p_value: Array
    blind: Array  # If any of these is true, the chunk has an image of which `BLIND` holds.
    channels: list[ChannelResult]


class ChunkResult(NamedTuple):
    """The `Decisions` on a chunk, then the chunk as it was given and as the steps left it."""

    detected: Array
    size: Array
    p_value: Array
    blind: Array
    channels: list[ChannelResult]
    given: Batch
    prepared: Prepared


@dataclass(frozen=True, eq=False)
class DecisionRule:
    """Gives each image the size and the p-value of its best channel."""

    channels: tuple[Channel, ...]
    tables: tuple[NullTable, ...]  # one for each channel
    alpha: float
    min_size: int | None  # decides in place of alpha

    @property
    def critical_size(self) -> int | None:
        return self.min_size or self.tables[0].critical_size(self.alpha)

    @property
    def polarities(self) -> tuple[bool, ...]:
        return polarities_of(self.channels)

    def is_significant(self, size: Array, p_value: Array) -> Array:
        return p_value <= self.alpha if self.min_size is None else size >= self.min_size

    def decide(self, measures: Measures) -> Decisions:
        """Take measures on the host."""
        results = [
            ChannelResult(channel, table, black, size, table.p_values(measure, black))
            for channel, table, black, size, measure in zip(
                self.channels, self.tables, *measures, strict=True
            )
        ]
        size, p_value = results[0].size, results[0].p_value
        for other in results[1:]:
            better = other.size > size
            if self.min_size is None:
                better = (other.p_value < p_value) | ((other.p_value == p_value) & better)
            size = np.where(better, other.size, size)
            p_value = np.where(better, other.p_value, p_value)
        blind = np.array([any(one.table.is_blind(one.black) for one in results)]).repeat(len(size))
        return Decisions(self.is_significant(size, p_value), size, p_value, blind, results)
