"""The paper's Step 2: which clusters of a detected image are significant, and their table."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from .._backends import Batch
from .._clusters.engine import Engine
from .._clusters.table import Clusters, Photometry, background_levels, tabulate
from .._steps import Prepared
from .._support.arrays import Array, beside, namespace
from .channels import BlackPixels, Channel
from .nulls import NullTable

NOT_FOUND = 2.0  # stands for the p-value of a pixel that is in no significant cluster


class Evidence(NamedTuple):
    """One channel's clusters in one image."""

    channel: Channel
    table: NullTable
    black: BlackPixels
    labels: Array
    p_values: Array  # by label, on the host, and NOT_FOUND unless significant

    def p_value_image(self) -> Array:
        return beside(self.p_values, self.labels)[self.labels]


def joined(evidence: list[Evidence]) -> Array:
    """Return at each pixel the least p-value of the clusters that it is in."""
    images = (one.p_value_image() for one in evidence)
    return functools.reduce(namespace(evidence[0].labels).minimum, images)


def thresholded_outlines(
    image: Prepared, evidence: list[Evidence], alpha: float, engine: Engine
) -> Array:
    """Take the clusters as they are, and join those of different channels."""
    return joined(evidence)


# Takes one image, and returns each object's p-value at its pixels and NOT_FOUND elsewhere.
Outlines = Callable[[Prepared, list[Evidence], float, Engine], Array]


class Found(NamedTuple):
    """The objects in one detected image. The arrays lie where the steps left the image."""

    number: int  # of the image, in the flattened batch
    pixels: Array  # as the caller gave them
    image: Prepared
    p_values: Array
    labels: Array

    def table(self, dark: bool | None, engine: Engine, with_pixels: bool) -> Clusters:
        """Return a row for each object. `dark` is None where objects may have either polarity."""
        labels, image = self.labels[None], self.image
        unmasked = (
            labels > 0 if image.exclude is None else (labels > 0) | beside(image.exclude, labels)
        )
        photometry = Photometry(
            values=beside(self.pixels, labels)[None],
            residual=image.residual,
            background=background_levels(Batch(image.residual, exclude=unmasked), engine),
            dark=dark,
            unit=image.whole_unit(),
            p_values=self.p_values[None],
        )
        return tabulate(labels, photometry, first_image=self.number, with_pixels=with_pixels)
