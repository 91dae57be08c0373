"""The paper's Step 2: which clusters of a detected image are significant, and their table."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._labelling.engine import Engine
from .._labelling.table import Clusters, Photometry, background_levels, tabulate
from .._runtime.batch import Batch
from .._support.arrays import Array, namespace, to_device_of, to_host
from .channels import NOT_KEPT
from .verdicts import ChunkResult, DecisionRule

NOT_FOUND = 2.0  # stands for the p-value of a pixel that is in no significant cluster


def _p_value_images(
    result: ChunkResult, index: int, rule: DecisionRule, engine: Engine
) -> Iterator[Array]:
    """Yield for each channel that finds something its significant clusters' p-values."""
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
        yield to_device_of(p_values, labels)[labels]


class Found(NamedTuple):
    """The objects in one detected image."""

    labels: Array
    photometry: Callable[[], Photometry]  # called only for a table

    def table(self, number: int, with_pixels: bool) -> Clusters:
        """Return a row for each object of the image with this number."""
        labels = self.labels[None]
        return tabulate(labels, self.photometry(), first_image=number, with_pixels=with_pixels)


def significant_clusters(
    result: ChunkResult, index: int, rule: DecisionRule, engine: Engine
) -> Found:
    """Take the clusters as they are, and join those of different channels."""
    images = list(_p_value_images(result, index, rule, engine))
    p_values = functools.reduce(namespace(images[0]).minimum, images)[None]
    labels, image = engine.label(Batch(p_values < NOT_FOUND, 1)), result.prepared.of_image(index)

    def photometry() -> Photometry:
        covered = labels > 0
        if image.exclude is not None:
            covered |= to_device_of(image.exclude, labels)
        return Photometry(
            values=to_device_of(result.given.images[index], labels)[None],
            residual=image.residual,
            background=background_levels(Batch(image.residual, exclude=covered), engine),
            dark=rule.polarities[0] if len(rule.polarities) == 1 else None,
            unit=image.unit,
            p_values=p_values,
        )

    return Found(labels[0], photometry)
