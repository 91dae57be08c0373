"""The lattice of pixels that site percolation is simulated on."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import checks
from .._support.arrays import Array

CRITICAL_P = {4: 0.59274605, 6: 0.5, 8: 0.40725395}  # for site percolation, by connectivity
_STEPS = [(0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1)]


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
