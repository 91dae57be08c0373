"""Newman–Ziff calibration: every black share from one sweep through each simulated image."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._labelling.lattice import Lattice
from .._support import checks
from .._support.trials import run_trials
from .result import Calibration
from .simulation import checked_trials


def calibrate_sweep(
    shape: tuple[int, int],
    p: Iterable[float] = (),
    *,
    black_counts: Iterable[int] = (),
    trials: int | None = None,
    seed: int = 0,
    connectivity: int = 4,
    exclude: Any = None,
) -> list[Calibration]:
    """Return a calibration for each probability in `p`, then for each exact count of black pixels.

    Each trial blackens the pixels in random order, on the CPU, so a thousand shares cost about as
    much as one. For fewer than about twenty, `calibrate` is quicker.

    Parameters
    ----------
    p : list of floats
    black_counts : list of ints
    shape, trials, seed, connectivity, exclude
        As in `calibrate`.

    Returns
    -------
    list of Calibration

    Examples
    --------
    >>> [int(c.sizes.max()) for c in calibrate_sweep((2, 2), black_counts=range(5), trials=50)]
    [0, 1, 2, 3, 4]
    """
    from .cpu.filling import largest_by_count

    lattice, seed = Lattice.checked(shape, connectivity, exclude), checks.seed(seed)
    trials = checked_trials(trials, lattice, 2e8)
    shares = [checks.probability(one, "p", closed=True) for one in (p if np.iterable(p) else [p])]
    counts = [checks.whole_number(count, "each of black_counts", 0) for count in black_counts]
    if not shares and not counts:
        raise ValueError("nothing to calibrate; pass p, black_counts or both")
    if max(counts, default=0) > lattice.sites:
        raise ValueError(f"black_counts must be at most the {lattice.sites:,} usable pixels")
    height, width = lattice.shape
    checks.within_limits(height + 2, width + 2, "shape, with a rim of one pixel")
    usable = np.pad(
        np.ones(lattice.shape, bool) if lattice.exclude is None else ~lattice.exclude, 1
    )
    sites, steps = np.flatnonzero(usable), lattice.steps @ [width + 2, 1]
    sizes = np.empty((len(shares) + len(counts), trials), np.int32)

    def work(trial: int, rng: np.random.Generator) -> None:
        order = rng.permutation(sites)
        wanted = np.concatenate([rng.binomial(len(sites), shares), np.array(counts, np.int64)])
        forest = np.zeros((2, usable.size), np.int32)
        sizes[:, trial] = largest_by_count(order[: wanted.max()], steps, *forest)[wanted]

    run_trials("sweeping", trials, seed, usable.size, work)
    cases: list[tuple[float, int | None]] = [(share, None) for share in shares]
    cases += [(count / max(1, len(sites)), count) for count in counts]
    return [Calibration(lattice, *case, seed, row) for case, row in zip(cases, sizes, strict=True)]
