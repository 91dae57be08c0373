"""What a step is given, and what it must return."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._backends import Batch
from .._clusters.engine import Engine
from .._support import threads
from .._support.arrays import Array


@dataclass(frozen=True)
class Prepared(Batch):
    """A batch on its way through the steps, with what they have found out about it.

    Attributes
    ----------
    residual : (N, H, W) array
        The images less as much of their background as the steps so far have found. In an empty
        image it is pure noise. Steps that whiten or make scores leave it as it is.
    unit : (N, H, W) or (N, 1, 1) array, or None
        What 1 in the residual is worth in the caller's units, if a step has changed that.
    gaps : (N, H, W) bool array, or None
        Pixels that were found to be missing data. They are excluded too.
    posterised : (N,) bool array, or None
        The images whose noise was mostly rounded away, as by compression.
    blatant : (N, H, W) float32 array, or None
        The scores of objects that need no statistics, and 0 elsewhere.
    background : (N, H, W) bool array, or None
        The usable pixels that are clear of such objects. Only these steer a fit.
    """

    residual: Array = None
    unit: Array | None = None
    gaps: Array | None = None
    posterised: Array | None = None
    blatant: Array | None = None
    background: Array | None = None

    @property
    def residual_batch(self) -> Batch:
        return Batch(self.residual, exclude=self.exclude)

    def of_image(self, index: int) -> "Prepared":
        """Return a batch of one of the images."""
        arrays = {name: value for name, value in vars(self).items() if getattr(value, "ndim", 0)}
        return replace(self, **{name: array[index : index + 1] for name, array in arrays.items()})


class Step(Protocol):
    """Treats each image on its own, and never writes to the arrays that it is given."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared: ...


def prepare(batch: Batch, steps: Iterable[Step], engine: Engine) -> Prepared:
    """Send a batch through the steps."""
    prepared = Prepared(batch.images, exclude=batch.exclude, residual=batch.images)
    for step in steps:
        prepared = step(prepared, engine)
    return prepared


def each_image(work: Callable[..., tuple[Array, ...]], *batches: Array) -> list[Array]:
    """Call `work` on each image of some host batches, on all threads, and stack its results."""
    results: dict[int, tuple[Array, ...]] = {}

    def run(span: slice) -> None:
        for index in range(span.start, span.stop):
            results[index] = work(*(batch[index] for batch in batches))

    count, pixels = len(batches[0]), batches[0][0].size
    threads.run_all(run, threads.shares(count, pixels))
    return [np.stack(column) for column in zip(*map(results.get, range(count)), strict=True)]
