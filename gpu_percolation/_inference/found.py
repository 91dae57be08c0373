"""The paper's Step 2: which clusters of a detected image are significant, and their table."""

import functools
from typing import NamedTuple

import numpy as np

from .._labelling.engine import Engine
from .._labelling.table import Clusters, Photometry, background_levels, tabulate
from .._runtime.batch import Batch
from .._support.arrays import Array, namespace, to_device_of, to_host
from .channels import NOT_KEPT, BlackPixels, Channel
from .step import Prepared
from .verdicts import ChunkResult, DecisionRule, NullTable

NOT_FOUND = 2.0  # stands for the p-value of a pixel that is in no significant cluster


class Evidence(NamedTuple):
    """One channel's clusters in one image."""

    channel: Channel
    table: NullTable
    black: BlackPixels
    labels: Array
    p_values: Array  # by label, on the host, and NOT_FOUND unless significant

    def p_value_image(self) -> Array:
        return to_device_of(self.p_values, self.labels)[self.labels]


def evidence_in(
    result: ChunkResult, index: int, rule: DecisionRule, engine: Engine
) -> list[Evidence]:
    """Return the clusters of each channel that finds something in one of the images."""
    evidence = []
    for one in result.channels:
        if not to_host(rule.is_significant(one.size[index], one.p_value[index])):
            continue
        if one.black is NOT_KEPT:
            smoothed = one.channel.smoothing(result.prepared.of_image(index), engine)
            black = one.channel.black_pixels(smoothed, engine)
        else:
            black = one.black.of_image(index)
        labels, (size, measure) = one.channel.each_cluster(black, engine)
        p_values = one.table.p_values(measure, black)
        p_values = np.where(rule.is_significant(size, p_values), p_values, NOT_FOUND)
        evidence.append(Evidence(one.channel, one.table, black, labels, p_values))
    return evidence


def joined(evidence: list[Evidence]) -> Array:
    """Return at each pixel the least p-value of the clusters that it is in."""
    images = (one.p_value_image() for one in evidence)
    return functools.reduce(namespace(evidence[0].labels).minimum, images)


class Found(NamedTuple):
    """The objects in one detected image. The arrays lie where the steps left the image."""

    pixels: Array  # as the caller gave them
    image: Prepared
    p_values: Array
    labels: Array

    @classmethod
    def of(cls, result: ChunkResult, index: int, p_values: Array, engine: Engine) -> "Found":
        """`p_values` has each object's at its pixels, and NOT_FOUND elsewhere."""
        labels = engine.label(Batch((p_values < NOT_FOUND)[None], 1))[0]
        return cls(result.given.images[index], result.prepared.of_image(index), p_values, labels)

    def table(self, number: int, dark: bool | None, engine: Engine, with_pixels: bool) -> Clusters:
        """Return a row for each object of the image with this number.

        `dark` is None where objects may have either polarity.
        """
        labels, image = self.labels[None], self.image
        unmasked = (
            labels > 0
            if image.exclude is None
            else (labels > 0) | to_device_of(image.exclude, labels)
        )
        photometry = Photometry(
            values=to_device_of(self.pixels, labels)[None],
            residual=image.residual,
            background=background_levels(Batch(image.residual, exclude=unmasked), engine),
            dark=dark,
            unit=image.whole_unit(),
            p_values=self.p_values[None],
        )
        return tabulate(labels, photometry, first_image=number, with_pixels=with_pixels)
