"""What every backend is given, and what it returns."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._support import checks
from .._support.arrays import Array, to_host

NO_STOP = 2**31 - 1
CRITICAL_P = {4: 0.59274605, 6: 0.5, 8: 0.40725395}  # for site percolation, by connectivity
_STEPS = [(0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1)]


@dataclass(frozen=True)
class Batch:
    """Checked, non-empty images and the rule that makes their pixels black."""

    images: Array  # (N, H, W), with any strides
    threshold: Any = 0  # a scalar, or (N,)
    exclude: Array | None = None  # (N, H, W), usually broadcast from one image
    dark: bool = False  # Black means at most the threshold, instead of at least.

    @property
    def per_image(self) -> bool:
        return getattr(self.threshold, "ndim", 0) > 0

    def part(self, span: slice) -> "Batch":
        if type(self) is Batch and span == slice(0, len(self.images)):
            return self
        threshold = self.threshold[span] if self.per_image else self.threshold
        exclude = None if self.exclude is None else self.exclude[span]
        return Batch(self.images[span], threshold, exclude, self.dark)

    def on_host(self) -> "Batch":
        moved = {name: to_host(getattr(self, name)) for name in ("images", "threshold", "exclude")}
        return replace(self, **moved)


@dataclass(frozen=True)
class Lattice:
    """The pixels of a simulated image, and which of them are neighbours."""

    shape: tuple[int, int]
    connectivity: int = 4
    exclude: Array | None = None

    @classmethod
    def checked(cls, shape: Any, connectivity: Any, exclude: Any) -> "Lattice":
        shape = checks.image_shape(shape)
        return cls(shape, checks.connectivity(connectivity), checks.fixed_mask(exclude, shape))

    @functools.cached_property
    def sites(self) -> int:
        excluded = 0 if self.exclude is None else int(np.count_nonzero(self.exclude))
        return self.shape[0] * self.shape[1] - excluded

    @property
    def critical_p(self) -> float:
        return CRITICAL_P[self.connectivity]

    @property
    def steps(self) -> Array:
        """The (row, column) offsets of a pixel's neighbours."""
        return np.array(_STEPS[: self.connectivity], np.int64)

    @property
    def key(self) -> tuple[object, ...]:
        return self.shape, self.connectivity, self.exclude

    def kept_bits(self, words: int) -> Array:
        """Return a bit for each pixel that is not excluded, in rows of so many uint32s."""
        kept = np.zeros((self.shape[0], 32 * words), bool)
        kept[:, : self.shape[1]] = True if self.exclude is None else ~self.exclude
        return np.packbits(kept, axis=1, bitorder="little").view("<u4")


class Ranked(NamedTuple):
    """The k-th most extreme usable value, with k = max(1, round(share × usable)).

    Each array has a row for each image and a column for each share. The two zeros are equal.
    """

    value: Array  # of the images' dtype; arbitrary where no pixel is usable
    beyond: Array  # pixels more extreme than the value
    reached: Array  # pixels at least as extreme
    usable: Array  # pixels that are neither NaN nor excluded


class Table(NamedTuple):
    """The columns of `Clusters`. A mass is measured from the median of the image's white pixels."""

    image: Array
    label: Array
    size: Array
    box: Array
    centroid: Array
    peak: Array
    mass: Array

    @classmethod
    def empty(cls, rows: int, xp: Any) -> "Table":
        image, label, size = (xp.empty(rows, np.int64) for _ in range(3))
        box, centroid = xp.empty((rows, 4), np.int32), xp.empty((rows, 2))
        return cls(image, label, size, box, centroid, peak=xp.empty(rows), mass=xp.empty(rows))
