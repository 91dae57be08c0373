"""How a detector turns images into black and white ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._backends import Batch, Lattice
from .._clusters.stack import Engine
from .._noise import background, ranks
from .._support.arrays import Array, beside, to_host

# (box width, black share) beside the unsmoothed test. The high shares follow thin or wide, faint
# shapes, and the low ones pick out compact spots.
_SCALES = ((3, 0.15), (5, 0.005), (7, 0.1), (11, 0.00005))
SHARE_OF_CRITICAL = 0.39 / 0.59274605  # The paper's example, at any connectivity.


@dataclass(frozen=True)
class Channel:
    """One way of making pixels black."""

    dark: bool
    threshold: float | None  # None takes `share` of each image's own histogram.
    share: float
    width: int = 0  # 0 thresholds the pixels, and more the sums of their scores over such a box.


def multiscale_channels(lattice: Lattice, darkness: tuple[bool, ...]) -> tuple[Channel, ...]:
    scales = [(1, SHARE_OF_CRITICAL * lattice.critical_p)]
    scales += [scale for scale in _SCALES if 2 * scale[0] <= max(lattice.shape)]
    return tuple(
        Channel(dark, ranks.box_threshold(width, share) * (-1 if dark else 1), share, width)
        for width, share in scales
        for dark in darkness
    )


class View(NamedTuple):
    """A channel's black pixels, and for each image how many there are, if that was counted."""

    batch: Batch
    black: Array | None = None
    usable: Array | None = None

    def largest_on_host(self, engine: Engine) -> Array:
        """Return the largest clusters. An image whose pixels are all alike has none."""
        sizes = to_host(engine.largest(self.batch))
        return sizes if self.black is None else sizes * (self.black != self.usable)


@dataclass(frozen=True)
class Recipe:
    lattice: Lattice
    channels: tuple[Channel, ...]
    flatten: bool = False
    pattern: Array | None = None  # a fixed image to subtract first
    counted: bool = False  # The null distribution depends on the number of black pixels.

    @property
    def is_plain(self) -> bool:
        """Tell whether the pixels go straight to the labelling, with no temporary image."""
        fixed = all(one.threshold is not None and not one.width for one in self.channels)
        return fixed and not (self.flatten or self.counted) and self.pattern is None

    def residual(self, batch: Batch, engine: Engine) -> Batch:
        """Return what should be pure noise in an empty image."""
        if self.pattern is not None:
            images = background.as_floats(replace(batch, exclude=None))
            with np.errstate(invalid="ignore"):
                images -= beside(self.pattern, images)
            batch = replace(batch, images=images)
        return background.flattened(batch, engine) if self.flatten else batch

    def views(self, residual: Batch, engine: Engine) -> Iterator[View]:
        if self.channels[0].width:
            usable = ranks.usable_pixels(residual)
            yield from self.views_of_scores(ranks.scores(residual, usable, engine), ~usable)
            return
        for channel in self.channels:
            yield self.view(residual, channel, engine)

    def view(self, residual: Batch, channel: Channel, engine: Engine) -> View:
        """Return the view of a channel that thresholds the pixels themselves."""
        batch = Batch(residual.images, channel.threshold, residual.exclude, channel.dark)
        if channel.threshold is None:
            return View(*ranks.own_threshold(batch, channel.share, engine))
        return View(batch, *ranks.counts_at(batch)) if self.counted else View(batch)

    def views_of_scores(self, scores: Array, exclude: Array | None) -> Iterator[View]:
        width, sums = 1, scores
        for channel in self.channels:
            if channel.width != width:
                width, sums = channel.width, ranks.box_sums(scores, channel.width)
            yield View(Batch(sums, channel.threshold, exclude, channel.dark))
