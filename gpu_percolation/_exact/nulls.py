"""P-values by cluster size, for each of a detector's channels.

A table gives the p-value of sizes 0, 1, 2 …, and its last entry holds for all larger sizes. It
already allows for the detector's other channels, so an image's p-value is its channels' least.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._calibration.result import first_at_most, sampled_p_values
from .._calibration.simulation import remembered
from .._inference.channels import BlackPixels
from .._labelling.lattice import Lattice
from .._support import archive
from .._support.arrays import Floats, Integers

_CPU_PIXELS = 4e9  # A smaller simulation is over before a GPU's kernels would be compiled.


class SizeTable:
    """One table for all images."""

    def __init__(self, by_size: Floats) -> None:
        self.by_size = by_size

    def p_values(self, measure: Integers, black: BlackPixels) -> Floats:
        return self.by_size.take(measure, mode="clip")

    def is_blind(self, black: BlackPixels) -> bool:
        return False

    def critical_size(self, alpha: float) -> int | None:
        return first_at_most(self.by_size, alpha)


@dataclass(frozen=True)
class Simulator:
    """Makes tables for independent pixels."""

    lattice: Lattice
    alpha: float
    channels: int
    trials: int
    seed: int
    backend: str = "cpu"
    cache: archive.PathLike | None = None

    def table(
        self, p: float, black_count: int | None, trials: int, strict: bool
    ) -> tuple[Floats, str]:
        """Return a table and its method. With `strict`, fail if it cannot reach alpha."""
        large = trials * math.prod(self.lattice.shape) > _CPU_PIXELS and self.backend != "numpy"
        backend = self.backend if large else "cpu"  # All backends give the same sizes.
        calibration = remembered(
            self.lattice, p, black_count, trials, self.seed, backend, self.cache
        )
        level = self.alpha / self.channels
        if strict:
            calibration.critical_size(level)
        return np.minimum(1, calibration._p_values(level) * self.channels), calibration._method(
            level
        )


def joint_tables(sizes: Integers) -> list[SizeTable]:
    """Return the tables for channels that were measured on the same empty images, one in each row.

    An image's statistic is its best rank among the empty ones in any channel, and that is itself
    ranked among the empty images' own best ranks.
    """
    tables = [sampled_p_values(column) for column in sizes.T]
    if len(tables) == 1:
        return [SizeTable(tables[0])]
    ranks = [np.rint(table * (len(sizes) + 1)) for table in tables]
    best = np.sort(
        np.min([rank[column] - 1 for rank, column in zip(ranks, sizes.T, strict=True)], axis=0)
    )
    return [
        SizeTable((1 + np.searchsorted(best, rank, side="right")) / (len(sizes) + 1))
        for rank in ranks
    ]
