"""Channels: a smoothing, a threshold, a polarity, and a measure of the clusters that result."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from .._backends import Batch
from .._clusters.counting import sizes_by_label
from .._clusters.engine import Engine
from .._noise import ranks
from .._steps import Prepared
from .._support.arrays import Array, to_host


class BlackPixels(NamedTuple):
    """A channel's thresholded images, and beside them what null tables must know of each."""

    batch: Batch
    black_count: Array = None
    usable: Array = None  # pixels that could have been black
    roughness: Array = None  # of a smoothed field

    def with_numbers_on_host(self) -> "BlackPixels":
        return BlackPixels(self.batch, *map(to_host, self[1:]))

    def of_image(self, index: int) -> "BlackPixels":
        """Return one image's, with the numbers on the host."""
        one = slice(index, index + 1)
        numbers = (array if array is None else array[one] for array in self[1:])
        return BlackPixels(self.batch.part(one), *numbers).with_numbers_on_host()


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

    def black_pixels(self, smoothed: Any, engine: Engine) -> BlackPixels:
        """Threshold what this channel's smoothing returned."""

    def largest(self, black: BlackPixels, engine: Engine) -> Measured:
        """Measure each image's largest cluster."""

    def each_cluster(self, black: BlackPixels, engine: Engine) -> tuple[Array, Measured]:
        """Return one image's labels, and on the host the measures of labels 0, 1, 2 …"""


def darkness_of(channels: Iterable[Channel]) -> tuple[bool, ...]:
    """Return, for each polarity that the channels look for, whether it is the dark one."""
    return tuple(dict.fromkeys(one.dark for one in channels))


@dataclass(frozen=True)
class BoxSums:
    """Sums scores over squares of an odd width. A width of 0 or 1 leaves the pixels as they are."""

    width: int

    def __call__(self, batch: Prepared, engine: Engine) -> Batch:
        sums = batch.images
        if self.width > 1:
            sums = ranks.box_sums.on(engine.backend_for(sums))(sums, self.width)
        return Batch(sums, exclude=batch.exclude)


@dataclass(frozen=True)
class SizeChannel:
    """The paper's test: a cluster's measure is its number of pixels."""

    dark: bool
    threshold: float | None  # None takes `share` of each image's own histogram.
    share: float
    width: int = 0  # 0 thresholds the pixels, and more the sums of their scores over such a box.
    counted: bool = False  # The null table needs the number of pixels that reach the threshold.

    @property
    def smoothing(self) -> BoxSums:
        return BoxSums(self.width)

    @property
    def is_fixed(self) -> bool:
        """Tell whether nothing need be known of an image before it is labelled."""
        return self.threshold is not None and not self.counted

    def black_pixels(self, smoothed: Batch, engine: Engine) -> BlackPixels:
        batch = Batch(smoothed.images, self.threshold, smoothed.exclude, self.dark)
        if self.threshold is None:
            return BlackPixels(*ranks.own_threshold(batch, self.share, engine))
        return BlackPixels(batch, *ranks.counts_at(batch)) if self.counted else BlackPixels(batch)

    def largest(self, black: BlackPixels, engine: Engine) -> Measured:
        size = engine.largest(black.batch)
        return Measured(size, size)

    def each_cluster(self, black: BlackPixels, engine: Engine) -> tuple[Array, Measured]:
        labels = engine.label(black.batch)[0]
        size = to_host(sizes_by_label(labels))
        return labels, Measured(size, size)
