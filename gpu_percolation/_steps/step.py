"""What a step is given, and what it must return."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from .._backends import Batch
from .._clusters.stack import Engine
from .._support.arrays import Array


@dataclass(frozen=True)
class Prepared(Batch):
    """A batch on its way through the steps, with what they have found out about it.

    Attributes
    ----------
    residual : (N, H, W) array
        The images less as much of their background as the steps so far have found. In an empty
        image it is pure noise. Steps that make scores leave it as it is.
    """

    residual: Array = None


class Step(Protocol):
    """Treats each image on its own, and never writes to the arrays that it is given."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared: ...


def prepare(batch: Batch, steps: Iterable[Step], engine: Engine) -> Prepared:
    """Send a batch through the steps."""
    prepared = Prepared(batch.images, exclude=batch.exclude, residual=batch.images)
    for step in steps:
        prepared = step(prepared, engine)
    return prepared
