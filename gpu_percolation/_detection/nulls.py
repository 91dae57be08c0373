"""P-values by cluster size, for each of a detector's channels.

A table gives the p-value of sizes 0, 1, 2 …, and its last entry holds for all larger sizes. It
already allows for the detector's other channels, so an image's p-value is its channels' least.
"""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from .._backends import Lattice
from .._calibration.result import RESOLVED, first_at_most, sampled_p_values
from .._calibration.simulation import remembered
from .._support import archive
from .._support.arithmetic import ceil_div
from .._support.arrays import Array, namespace
from .._support.resident import Resident
from .channels import BlackPixels

_SHARE_STEPS = 256
_CPU_PIXELS = 4e9  # A smaller simulation is over before a GPU's kernels would be compiled.


class NullTable(Protocol):
    """Turns a channel's measure into a p-value."""

    def p_values(self, measure: Array, black: BlackPixels) -> Array:
        """Judge one cluster of each image, or many clusters of a single image."""

    def doubts(self, black: BlackPixels) -> list[str]:
        """Say why the table cannot serve these images, if it cannot."""

    def critical_size(self, alpha: float) -> int | None:
        """Return the least significant size, if there is one and it is the same in all images."""


class SizeTable:
    """One table for all images. It judges device arrays on their device."""

    def __init__(self, by_size: Array) -> None:
        self.by_size = Resident(by_size)

    def p_values(self, measure: Array, black: BlackPixels) -> Array:
        table = self.by_size.beside(measure)
        return table[namespace(measure).minimum(measure, len(table) - 1)]

    def doubts(self, black: BlackPixels) -> list[str]:
        return []

    def critical_size(self, alpha: float) -> int | None:
        return first_at_most(self.by_size.host, alpha)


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
    ) -> tuple[Array, str]:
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


@dataclass
class CountTables:
    """Tables given the number of black pixels, simulated when first needed.

    More black pixels make larger clusters, so rounding a count up to a coarse grid is safe. The
    grid passes through the count that the detector aims for, which is therefore exact.
    """

    simulator: Simulator
    share: float | None
    known: dict[int, Array] = field(default_factory=dict)

    @property
    def aim(self) -> int:
        sites = self.simulator.lattice.sites
        return 0 if self.share is None else min(sites, max(1, int(self.share * sites + 0.5)))

    def levels(self, black: Array, usable: Array) -> Array:
        """Return the counts to simulate. Gaps only break clusters, so shares carry over."""
        sites = self.simulator.lattice.sites
        count = ceil_div(black * sites, np.maximum(usable, 1))
        if self.share is not None:
            count = np.where(black == (self.share * usable + 0.5).astype(np.int64), self.aim, count)
        # Few black pixels need a finer grid.
        step = 2 ** np.floor(np.log2(np.clip(count / 16, 1, max(1, sites / _SHARE_STEPS)))).astype(
            np.int64
        )
        rounded = np.minimum(sites, self.aim - (self.aim - count) // step * step)
        return np.where((black == 0) | (black == usable), -1, rounded)

    def table(self, count: int) -> Array:
        if count < 0:  # All pixels are alike, which is no evidence of anything.
            return np.ones(1)
        if count not in self.known:
            simulator = self.simulator
            resolving = math.ceil(RESOLVED * simulator.channels / simulator.alpha)
            fewer = min(simulator.trials, max(simulator.trials // 4, resolving))
            trials = simulator.trials if count == self.aim else fewer
            self.known[count] = simulator.table(
                count / simulator.lattice.sites, count, trials, False
            )[0]
        return self.known[count]

    def p_values(self, measure: Array, black: BlackPixels) -> Array:
        levels = np.broadcast_to(self.levels(black.black_count, black.usable), measure.shape)
        p_value = np.empty(len(measure))
        for level in np.unique(levels).tolist():
            which = levels == level
            p_value[which] = self.table(level).take(measure[which], mode="clip")
        return p_value

    def doubts(self, black: BlackPixels) -> list[str]:
        levels = np.unique(self.levels(black.black_count, black.usable)).tolist()
        if all(self.table(one)[-1] <= self.simulator.alpha for one in levels if one >= 0):
            return []
        return [
            "so many pixels of an image are black that no size is significant at this alpha; "
            "use more trials, or a threshold that leaves fewer pixels black"
        ]

    def critical_size(self, alpha: float) -> int | None:
        if not self.aim:
            return None
        return first_at_most(self.table(self.aim), alpha) or self.simulator.lattice.sites + 1


def joint_tables(sizes: Array) -> list[SizeTable]:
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


def trials_needed(alpha: float, channels: int) -> int:
    """Return how many empty images joint tables need to reach alpha, if none tie."""
    return math.ceil((1 if channels == 1 else channels + 1) / alpha - 1e-9) - 1
