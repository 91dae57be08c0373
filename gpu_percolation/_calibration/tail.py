"""A bound on P(largest ≥ s) far beyond what whole simulated images can resolve.

If some cluster has s pixels, at least s pixels lie in such a cluster. So by Markov's inequality

    P(largest ≥ s) ≤ sites × P(a random pixel's cluster has at least s pixels) / s,

and the right side needs only single clusters, grown inside the image's own edges and mask.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._labelling.lattice import Lattice
from .._support import progress, threads
from .._support.arrays import Array, Floats, Mask

SMALLEST_ALPHA = 1e-12
_GROUPS = 8  # independent runs, whose spread gives the sampling error
_MARGIN = 2.5  # standard errors added to the estimate
_STEPS = 6_000_000  # pixels that one group adds to its clusters, about
_MIN_TOURS = 500  # of a group, however long they are, for a usable estimate
_MAX_TOURS = 40_000  # of a group, however short they are
_PILOT_TOURS = 600  # of the run that comes before the groups
_STEPS_IN_JOB = 2_000_000


class _Run:
    """One independent series of clusters, each grown to at most `most` pixels."""

    def __init__(self, lattice: Lattice, p: float, seed: tuple[int, ...], most: int) -> None:
        self.lattice, self.p, self.rng = lattice, p, np.random.default_rng(seed)
        self.fitness, self.reached = np.zeros((2, most + 1))
        self.tours, self.pilot_tours = 0, 0

    def grow(self, tours: int, usable: NDArray[Any] | None, stop: Mask) -> None:
        from .cpu.growth import grow_clusters

        lattice, most = self.lattice, len(self.reached) - 1
        origins = self.rng.integers(lattice.sites, size=tours)
        # Untested neighbours promise more growth, the more so the further p is from critical.
        appeal = 0.5 * np.log((1 - self.p) / (1 - lattice.critical_p))
        promise = np.exp(np.minimum(appeal * np.arange(4096), 100))
        window = [1 << min(side, 2 * most + 2, 4095).bit_length() for side in lattice.shape]
        grow_clusters(
            self.rng,
            origins if usable is None else usable[origins],
            lattice.shape,
            np.zeros((0, 0), bool) if lattice.exclude is None else np.array(lattice.exclude),
            lattice.steps,
            self.p,
            promise,
            np.zeros(window, np.int8),
            float(self.pilot_tours + self.tours),
            self.fitness,
            self.reached,
            stop,
        )
        self.tours += tours

    def bound(self) -> Array:
        sizes = np.arange(len(self.reached)).clip(1)
        return self.lattice.sites * self.p * self.reached / self.tours / sizes


def _advance(runs: list[_Run], tours: int, usable: NDArray[Any] | None) -> None:
    """One origin's copies can take long, so this thread only waits, and can act on Ctrl-C."""
    stop, spans = np.zeros(1, bool), threads.spans(tours, _STEPS_IN_JOB // len(runs[0].reached))
    with (
        progress.bar("growing clusters", tours, "rounds") as report,
        ThreadPoolExecutor(threads.available()) as pool,
    ):
        try:
            for count in (span.stop - span.start for span in spans):
                list(
                    pool.map(
                        functools.partial(_Run.grow, tours=count, usable=usable, stop=stop), runs
                    )
                )
                report(count)
        finally:
            stop[0] = True


def tail_bound(lattice: Lattice, p: float, seed: int) -> Floats:
    """Return rows of (low, estimate, high) for the bound at sizes 0, 1, 2 …, for a subcritical p.

    The rows go on until the bound is below SMALLEST_ALPHA, or no cluster can be larger.
    """
    if p == 0 or not lattice.sites:
        return np.array([[1.0, 0.0]] * 3)
    usable = None if lattice.exclude is None else np.flatnonzero(~lattice.exclude)
    most = 16
    while True:
        pilot = _Run(lattice, p, (seed, 0, most), min(most, lattice.sites + 1))
        _advance([pilot], _PILOT_TOURS * (8 if most < 2048 else 1), usable)
        rare = np.flatnonzero(pilot.bound()[1:] < SMALLEST_ALPHA / 300)
        if len(rare):
            break
        most *= 2
    most = min(int(rare[0] * 1.1) + 2, len(pilot.reached) - 1)
    runs = [_Run(lattice, p, (seed, 1, group), most) for group in range(_GROUPS)]
    for run in runs:  # The pilot steers the copying, and is no part of the estimate.
        run.fitness += pilot.fitness[: most + 1]
        run.pilot_tours = pilot.tours
    _advance(runs, int(np.clip(_STEPS // most, _MIN_TOURS, _MAX_TOURS)), usable)
    bounds = np.array([run.bound() for run in runs])
    margin = _MARGIN * bounds.std(axis=0, ddof=1) / np.sqrt(_GROUPS)
    rows = bounds.mean(axis=0) + np.outer([-1, 0, 1], margin)
    rows[:, 0] = 1
    return np.maximum.accumulate(rows[:, ::-1], axis=1)[:, ::-1].clip(0, 1)
