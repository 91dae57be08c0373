"""P-values by cluster size, for each of a detector's channels.

A table gives the p-value of sizes 0, 1, 2 …, and its last entry holds for all larger sizes. It
already allows for the detector's other channels, so an image's p-value is its channels' least.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from .._backends import Lattice
from .._calibration.result import RESOLVED, first_at_most, sampled_p_values
from .._calibration.simulation import remembered
from .._support import archive, misfit
from .._support.arrays import Array

_SHARE_STEPS = 256
_CPU_PIXELS = 4e9  # A smaller simulation is over before a GPU's kernels would be compiled.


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
        count = -(-black * sites // np.maximum(usable, 1))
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
        if first_at_most(self.known[count], self.simulator.alpha) is None:
            misfit.warn(
                "so many pixels of an image are black that no size is significant at this alpha; "
                "use more trials, or a threshold that leaves fewer pixels black"
            )
        return self.known[count]


def joint_tables(sizes: Array) -> list[Array]:
    """Return the tables for channels that were measured on the same empty images, one in each row.

    An image's statistic is its best rank among the empty ones in any channel, and that is itself
    ranked among the empty images' own best ranks.
    """
    tables = [sampled_p_values(column) for column in sizes.T]
    if len(tables) == 1:
        return tables
    ranks = [np.rint(table * (len(sizes) + 1)) for table in tables]
    best = np.sort(
        np.min([rank[column] - 1 for rank, column in zip(ranks, sizes.T, strict=True)], axis=0)
    )
    return [(1 + np.searchsorted(best, rank, side="right")) / (len(sizes) + 1) for rank in ranks]


def trials_needed(alpha: float, channels: int) -> int:
    """Return how many empty images joint tables need to reach alpha, if none tie."""
    return math.ceil((1 if channels == 1 else channels + 1) / alpha - 1e-9) - 1
