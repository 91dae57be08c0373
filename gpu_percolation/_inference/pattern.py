"""Subtract what every empty frame of a camera shows."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._labelling.engine import Engine
from .._numerics.pixels import as_floats, float_type
from .._runtime.batch import Batch
from .._support.arrays import Array, namespace
from .._support.resident import Resident
from .step import Prepared, Step


@dataclass(frozen=True, eq=False)
class SubtractPattern:
    """Takes a fixed image away from every image."""

    pattern: Array

    @functools.cached_property
    def _resident(self) -> Resident:
        return Resident(self.pattern)

    @classmethod
    def median_of(cls, frames: Batch) -> "SubtractPattern":
        """Take each pixel's median over the frames in which it is usable."""
        images = as_floats(frames.on_host())
        images.sort(axis=0)  # NaN goes last.
        usable = np.maximum(1, (images == images).sum(axis=0, keepdims=True))
        low = np.take_along_axis(images, (usable - 1) // 2, 0)[0]
        high = np.take_along_axis(images, usable // 2, 0)[0]
        with np.errstate(invalid="ignore"):
            return cls(low / 2 + high / 2)

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        xp = namespace(batch.images)
        images = xp.empty(batch.images.shape, float_type(batch.images.dtype))
        with np.errstate(invalid="ignore"):
            xp.subtract(batch.images, self._resident.to_device_of(images), out=images)
        return replace(batch, images=images, residual=images)


def pattern_in(steps: Iterable[Step]) -> Array | None:
    """Return the pattern that one of these steps subtracts, if any does."""
    return next((step.pattern for step in steps if isinstance(step, SubtractPattern)), None)
