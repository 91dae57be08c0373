"""The checked options of screening."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import archive, checks
from .._support.arrays import Array


@dataclass(frozen=True)
class Settings:
    alpha: float
    min_size: int | None
    min_contrast: float | None
    exclude: Any
    regions: list[Any]
    absorb_after: float
    connectivity: int
    backend: str
    cache: archive.PathLike | None

    def excluded(self, shape: tuple[int, int]) -> Array | None:
        """Return the pixels that the mask and the regions leave out of frames of this shape."""
        mask = checks.fixed_mask(self.exclude, shape)
        if self.regions:
            outside = np.ones(shape, bool)
            for region in self.regions:
                top, left, bottom, right = _checked_region(region, shape)
                outside[top:bottom, left:right] = False
            mask = outside if mask is None else outside | mask
        if mask is not None and mask.all():
            raise ValueError("exclude and regions leave no pixel; exclude is true where to ignore")
        return mask


def _checked_region(region: Any, shape: tuple[int, int]) -> tuple[int, int, int, int]:
    if np.shape(region) != (4,):
        raise ValueError(f"each region must be (top, left, bottom, right), not {region!r}")
    top, left, bottom, right = (checks.whole_number(n, "a region's edge", 0) for n in region)
    if not (top < bottom <= shape[0] and left < right <= shape[1]):
        raise ValueError(
            f"region {tuple(region)} must be (top, left, bottom, right) within the frame's "
            f"{shape[0]} rows and {shape[1]} columns"
        )
    return top, left, bottom, right
