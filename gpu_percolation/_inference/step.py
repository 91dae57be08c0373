"""What a step is given, and what it must return."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

from .._labelling.engine import Engine
from .._runtime.batch import Batch
from .._support.arrays import Array


@dataclass(frozen=True)
class Prepared(Batch):
    """A batch on its way through the steps, with what they have found out about it.

    Attributes
    ----------
    residual : (N, H, W) array
        The images less as much of their background as the steps so far have found. In an empty
        image it is pure noise. A step that makes scores leaves it as it is.
    unit : (N, H, W) or (N, 1, 1) array, or None
        What 1 in the residual is worth in the caller's units, if a step has changed that.
    """

    residual: Array | None = None
    unit: Array | None = None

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
