"""Channels: a smoothing, a threshold, a polarity, and a measure of the clusters that result."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

from .._labelling.engine import Engine
from .._runtime.batch import Batch
from .._support.arrays import Array, to_host
from .step import Prepared


class BlackPixels(NamedTuple):
    """A channel's thresholded images, and beside them what null tables must know of each."""

    batch: Batch
    black_count: Array | None = None
    usable: Array | None = None  # pixels that could have been black

    def with_numbers_on_host(self) -> "BlackPixels":
        return BlackPixels(self.batch, *map(to_host, self[1:]))

    def of_image(self, index: int) -> "BlackPixels":
        """Return one image's, with the numbers on the host."""
        one = slice(index, index + 1)
        numbers = (array if array is None else array[one] for array in self[1:])
        return BlackPixels(self.batch.part(one), *numbers).with_numbers_on_host()


NOT_KEPT = BlackPixels(Batch(None))  # where a device has thresholded and labelled in one go


class Measured(NamedTuple):
    """Clusters' numbers of pixels, and the measure by which their channel judges them."""

    size: Array
    measure: Array


class Smoothing(Protocol):
    """Channels with equal smoothings share the result."""

    @property
    def width(self) -> float: ...

    def __call__(self, batch: Prepared, engine: Engine) -> Any: ...


class Channel(Protocol):
    @property
    def dark(self) -> bool: ...

    @property
    def smoothing(self) -> Smoothing: ...

    @property
    def is_fixed(self) -> bool:
        """Whether nothing need be known of an image before it is labelled."""

    def black_pixels(self, smoothed: Any, engine: Engine) -> BlackPixels:
        """Threshold what this channel's smoothing returned."""

    def largest(self, black: BlackPixels, engine: Engine) -> Measured:
        """Measure each image's largest cluster."""

    def each_cluster(self, black: BlackPixels, engine: Engine) -> tuple[Array, Measured]:
        """Return one image's labels, and on the host the measures of labels 0, 1, 2 …"""


def polarities_of(channels: Iterable[Channel]) -> tuple[bool, ...]:
    """Return, for each polarity that the channels look for, whether it is the dark one."""
    return tuple(dict.fromkeys(one.dark for one in channels))
