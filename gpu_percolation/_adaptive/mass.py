"""The adaptive test's channels: weigh the clusters that stand out of a smoothed field."""

from dataclasses import dataclass

import numpy as np

from .._inference.channels import BlackPixels, Measured
from .._inference.step import each_image
from .._labelling.engine import Engine
from .._runtime.batch import Batch
from .._runtime.forms import has_cpu_form
from .._support.arrays import Array
from .fields import Fields, GaussianField


def _weighed(field: Array, labels: Array, threshold: float, dark: bool) -> Measured:
    inside = np.flatnonzero(labels > 0)
    values, which = field.ravel()[inside], labels.ravel()[inside]
    excess = np.maximum((-values if dark else values) - threshold, 0)
    return Measured(np.bincount(which, minlength=1), np.bincount(which, excess, minlength=1))


@has_cpu_form(".mass_cpu")
def cluster_masses(field: Array, threshold: float, dark: bool, engine: Engine) -> Measured:
    """Return the size and the mass of no cluster, which are 0, and then of each in any order."""
    labels = engine.label(Batch(field[None], -threshold if dark else threshold, dark=dark))[0]
    return _weighed(field, labels, threshold, dark)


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

    @property
    def is_fixed(self) -> bool:
        return False

    def black_pixels(self, smoothed: Fields, engine: Engine) -> BlackPixels:
        threshold = -self.threshold if self.dark else self.threshold
        batch = Batch(smoothed.images, threshold, dark=self.dark)
        return BlackPixels(batch, usable=smoothed.area, roughness=smoothed.roughness)

    def weigh(self, black: BlackPixels, labels: Array) -> Measured:
        """Measure the black pixels of one image that have each label."""
        size, mass = _weighed(black.batch.images[0], labels, self.threshold, self.dark)
        return Measured(size, mass * black.roughness)

    def each_cluster(self, black: BlackPixels, engine: Engine) -> tuple[Array, Measured]:
        labels = engine.label(black.batch)[0]
        return labels, self.weigh(black, labels)

    def largest(self, black: BlackPixels, engine: Engine) -> Measured:
        def heaviest(field: Array, roughness: float) -> tuple[np.int32, float]:
            size, mass = cluster_masses(field, self.threshold, self.dark, engine)
            return np.int32(size[mass.argmax()]), mass.max() * roughness

        return Measured(*each_image(engine, heaviest, black.batch.images, black.roughness))
