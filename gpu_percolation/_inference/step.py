"""What a step is given, and what it must return."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .._labelling.engine import Engine
from .._runtime.batch import Batch
from .._support import threads
from .._support.arrays import Array


def repeated(cell: Array, shape: tuple[int, ...]) -> Array:
    """Cover an image with copies of a square cell."""
    height, width = shape[-2:]
    return np.tile(cell, (height // len(cell) + 1, width // len(cell) + 1))[:height, :width]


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
    colour_gains : (N, 12, 12) array, or None
        A factor of that unit, which repeats as a sensor's mosaic does.
    noise : (N,) array of `Spread`, or None
        Another factor: the σ that the background's fit divided by.
    gaps : (N, H, W) bool array, or None
        Pixels that were found to be missing data. They are excluded too.
    posterised : (N,) bool array, or None
        The images whose noise was mostly rounded away, as by compression.
    blatant : (N, H, W) float32 array, or None
        The scores of objects that need no statistics, and 0 elsewhere.
    has_blatant : (N, 2) bool array, or None
        Whether any of those scores is above 0, and whether any is below.
    background : (N, H, W) bool array, or None
        The usable pixels that are clear of such objects. Only these steer a fit.
    """

    residual: Array | None = None
    unit: Array | None = None
    colour_gains: Array | None = None
    noise: Array | None = None
    gaps: Array | None = None
    posterised: Array | None = None
    blatant: Array | None = None
    has_blatant: Array | None = None
    background: Array | None = None

    @property
    def residual_batch(self) -> Batch:
        return Batch(self.residual, exclude=self.exclude)

    def whole_unit(self) -> Array | None:
        """Return the product of the unit's factors, for a batch of one image."""
        if self.noise is None or self.colour_gains is None:
            return self.unit
        return self.unit * repeated(self.colour_gains[0], self.images.shape) * self.noise[0].image()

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


def each_image(
    engine: Engine, work: Callable[..., tuple[Any, ...]], *batches: Array
) -> list[Array]:
    """Call `work` on each image of some host batches, on all threads, and stack its results."""
    results: dict[int, tuple[Any, ...]] = {}

    def run(span: slice) -> None:
        with engine.in_charge():
            for index in range(span.start, span.stop):
                results[index] = work(*(batch[index] for batch in batches))

    count, pixels = len(batches[0]), batches[0][0].size
    threads.run_all(run, threads.shares(count, pixels))
    if count == 1:  # Large images come one at a time, and are not worth a copy.
        return [np.asarray(result)[None] for result in results[0]]
    return [np.stack(column) for column in zip(*map(results.get, range(count)), strict=True)]
