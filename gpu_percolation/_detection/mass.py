"""The adaptive test's channels: smooth normal scores, and weigh the clusters that stand out."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backends import Batch
from .._clusters.engine import Engine
from .._noise import robust
from .._noise.windows import gaussian_taps, smoothed
from .._steps import Prepared, each_image
from .._support.arrays import Array
from .channels import BlackPixels, Measured

_LEAST_SUPPORT = 0.25  # of the typical share of usable pixels nearby, for a pixel to be judged
_LEAST_WIDTHS = 8  # Along a shorter side, a field's roughness cannot be measured.
_TAIL_SHARE, _TAIL_REACH = 0.005, 2.65  # A Gaussian has 2.58, and this allows for sampling error.


class Fields(NamedTuple):
    """Smoothed scores with a σ of 1, and for each image what its null distribution depends on."""

    images: Array
    area: Array  # in pixels
    roughness: Array  # independent places for each pixel, over those of smoothed white noise


def _slopes(field: Array, quiet: Array, width: float) -> float:
    """Return the spread of neighbours' differences, over that in smoothed white noise of σ = 1."""
    taps, spreads = gaussian_taps(width), []
    white = math.sqrt(2 - 2 * (taps[1:] @ taps[:-1]) / (taps @ taps))
    for image, kept in ((field, quiet), (field.T, quiet.T)):
        if len(image) >= _LEAST_WIDTHS * width:
            differences = robust.sample(image[1:] - image[:-1], kept[1:] & kept[:-1])
            spreads.append(robust.spread(differences) / white)
    return math.prod(spreads) ** (1 / len(spreads)) if spreads else 0.0


def _draw_in_tails(field: Array, quiet: Array) -> None:
    """Shrink each side of a field on which its quiet values, in σ, reach further than Gaussians.

    Light smoothing does not make correlated, skewed noise Gaussian. Only a fine field has enough
    independent places to show that, and too many for one object to matter.
    """
    if len(quiet) * _TAIL_SHARE < 1:
        return
    ordered, count = np.sort(quiet), int(len(quiet) * _TAIL_SHARE)
    for sign, reach in ((-1, ordered[count]), (1, ordered[-1 - count])):
        if (ratio := sign * float(reach) / _TAIL_REACH) > 1:
            field[sign * field > 0] /= ratio**2  # The excess grows further out.


@dataclass(frozen=True)
class GaussianField:
    """Smooths scores with a Gaussian of this standard deviation, and standardises the result."""

    width: float
    draws_in_tails: bool

    def _field(
        self, scores: Array, exclude: Array, background: Array, blatant: Array
    ) -> tuple[Array, ...]:
        taps = gaussian_taps(self.width)
        field = smoothed(scores, self.width) / np.float32(taps @ taps)
        # Smoothed noise varies less where fewer pixels are summed, in proportion to this.
        support = np.maximum(smoothed(~exclude, self.width / math.sqrt(2)), 1e-6)
        typical = robust.median(robust.sample(support, ~exclude, 2048)) or 1.0
        even = field / np.sqrt(support)
        slopes = _slopes(even, background, self.width)
        # Whitening is never perfect, so σ is measured. A low estimate is mostly bad luck, and
        # would cause false alarms, so the slopes raise it, and it is never less than white noise's.
        spread = robust.spread(robust.sample(even, background))
        sigma = max(spread, math.sqrt(spread * slopes), 1.0)
        if self.draws_in_tails:
            _draw_in_tails(field, robust.sample(even, background) / sigma)
        if blatant.any():  # These scores were never whitened, so they take no share in that σ.
            field += smoothed(blatant, self.width) * np.float32(sigma / (taps @ taps))
        judged = support > _LEAST_SUPPORT * typical
        field *= judged / (np.sqrt(np.maximum(support, typical)) * np.float32(sigma))
        roughness = (max(slopes, 1.0) / sigma) ** 2
        return field, np.count_nonzero(judged), roughness

    def __call__(self, batch: Prepared, engine: Engine) -> Fields:
        return Fields(
            *each_image(self._field, batch.images, batch.exclude, batch.background, batch.blatant)
        )


@dataclass(frozen=True)
class MassChannel:
    """A cluster's measure is its mass: the sum of how far its pixels are past the threshold.

    It is multiplied by the field's roughness, because smoother fields make wider clusters.
    """

    dark: bool
    threshold: float  # in σ of the smoothed field, above 0 for either polarity
    width: float
    draws_in_tails: bool = False

    @property
    def smoothing(self) -> GaussianField:
        return GaussianField(self.width, self.draws_in_tails)

    def black_pixels(self, smoothed: Fields, engine: Engine) -> BlackPixels:
        threshold = -self.threshold if self.dark else self.threshold
        batch = Batch(smoothed.images, threshold, dark=self.dark)
        return BlackPixels(batch, usable=smoothed.area, roughness=smoothed.roughness)

    def weigh(self, black: BlackPixels, labels: Array) -> Measured:
        """Measure the black pixels of one image that have each label."""
        inside = np.flatnonzero(labels)
        values, which = black.batch.images[0].ravel()[inside], labels.ravel()[inside]
        excess = np.maximum((-values if self.dark else values) - self.threshold, 0)
        mass = np.bincount(which, excess, minlength=1) * black.roughness
        return Measured(np.bincount(which, minlength=1), mass)

    def each_cluster(self, black: BlackPixels, engine: Engine) -> tuple[Array, Measured]:
        labels = engine.label(black.batch)[0]
        return labels, self.weigh(black, labels)

    def largest(self, black: BlackPixels, engine: Engine) -> Measured:
        labels = engine.label(black.batch)
        sizes, masses = np.zeros(len(labels), np.int32), np.zeros(len(labels))
        for index in range(len(labels)):
            size, mass = self.weigh(black.of_image(index), labels[index])
            sizes[index], masses[index] = size[mass.argmax()], mass.max()
        return Measured(sizes, masses)
