"""The paper's channel: threshold each image, and count the pixels of its largest cluster.

A threshold from an image's own histogram depends on the pixels' values, but not on where those lie.
So in any independent, identical noise, every arrangement of the black pixels is equally likely.
"""

from dataclasses import dataclass

import numpy as np

from .._inference.channels import BlackPixels, Measured
from .._inference.step import Prepared
from .._labelling.counting import sizes_by_label
from .._labelling.engine import Engine
from .._labelling.oracle import Ranked
from .._numerics.pixels import usable_pixels
from .._runtime.batch import Batch
from .._runtime.forms import SAME, forms
from .._runtime.rule import black
from .._support.arrays import Array, namespace, to_host

SURPLUS_HARM = 4  # Too many black pixels cost so many times the power that as many too few do.


def _leaves_ties(beyond: int, reached: int, usable: int, share: float) -> bool:
    """Tell whether leaving all the ties white does less harm than making them black."""
    wanted = max(1, int(share * usable + 0.5))
    return beyond > 0 and SURPLUS_HARM * (reached - wanted) > wanted - beyond


@forms(cpu=SAME, cuda=".cuda")
def split_at(ranked: Ranked, share: float, dark: bool) -> tuple[Array, Array]:
    """Return thresholds that take or leave all ties at one order statistic, and black counts."""
    value, beyond, reached = ranked.value[:, 0], ranked.beyond[:, 0], ranked.reached[:, 0]
    # Python's numbers are quicker than NumPy's arrays for the few images of a chunk.
    counts = beyond.tolist(), reached.tolist(), ranked.usable[:, 0].tolist()
    strict = [_leaves_ties(*own, share) for own in zip(*counts, strict=True)]
    if not any(strict):
        return value, reached
    if value.dtype.kind == "f":
        stricter = np.nextafter(value, value.dtype.type(-np.inf if dark else np.inf))
    elif value.dtype.kind == "b":
        stricter = ~value
    else:
        stricter = value - 1 if dark else value + 1
    if all(strict):
        return stricter, beyond
    return np.where(strict, stricter, value), np.where(strict, beyond, reached)


def own_threshold(batch: Batch, share: float, engine: Engine) -> tuple[Batch, Array, Array]:
    """Make about `share` of each image black. Return that batch, and black and usable counts."""
    ranked = engine.ranks(batch, [share])
    threshold, black_count = split_at.on(engine.backend_for(ranked.value))(
        ranked, share, batch.dark
    )
    cut = Batch(batch.images, threshold, batch.exclude, batch.dark)
    return cut, black_count, ranked.usable[:, 0]


def counts_at(batch: Batch) -> tuple[Array, Array]:
    """Return each image's numbers of black and of usable pixels at the batch's threshold."""
    usable = usable_pixels(batch)
    is_black = black(batch.images, batch.threshold, batch.dark) & usable
    return is_black.sum(axis=(1, 2)), usable.sum(axis=(1, 2))


@forms(cpu=".cpu.size_channel", cuda=SAME)
def box_sums(values: Array, width: int) -> Array:
    """Sum over squares of an odd width, with zeros outside, by adding shifted copies."""
    xp = namespace(values)
    count, height, columns = values.shape
    rim = width // 2
    if width == 1:
        return values
    sums = xp.zeros(
        (count, height + 2 * rim, columns + 2 * rim), np.int8 if width <= 5 else np.int16
    )
    sums[:, rim:-rim, rim:-rim] = values
    for _ in range(2):
        length = sums.shape[1] - 2 * rim
        doubled, span, start, total = sums, 1, 1, sums[:, :length]
        while 2 * span <= width:
            doubled, span = doubled[:, :-span] + doubled[:, span:], 2 * span
            if width & span:
                total, start = total + doubled[:, start : start + length], start + span
        sums = total.swapaxes(1, 2)
    return sums


@dataclass(frozen=True)
class BoxSums:
    """Sums scores over squares of an odd width. A width of 0 or 1 leaves the pixels as they are."""

    width: int

    def __call__(self, batch: Prepared, engine: Engine) -> Batch:
        sums = batch.images
        if self.width > 1:
            sums = box_sums.on(engine.backend_for(sums))(sums, self.width)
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
            return BlackPixels(*own_threshold(batch, self.share, engine))
        return BlackPixels(batch, *counts_at(batch)) if self.counted else BlackPixels(batch)

    def largest(self, black: BlackPixels, engine: Engine) -> Measured:
        size = engine.largest(black.batch)
        return Measured(size, size)

    def each_cluster(self, black: BlackPixels, engine: Engine) -> tuple[Array, Measured]:
        labels = engine.label(black.batch)[0]
        size = to_host(sizes_by_label(labels))
        return labels, Measured(size, size)
