"""Monte Carlo calibration, on this machine or through an executor."""

import collections
import contextlib
import math
from typing import Any

import numpy as np

from .._labelling import backends, oracle
from .._labelling.lattice import Lattice
from .._support import archive, checks, progress, sharing, threads
from .._support.arithmetic import ceil_div
from .._support.arrays import Array, Integers
from .._support.cache import fetch
from .result import Calibration

MAX_TRIALS = 10**9
PIXEL_BUDGET = 2.1e9  # simulated pixels by default, which take a second or two
_STEP_PIXELS = {"numpy": 1 << 21, "cpu": 1 << 27, "cuda": 1 << 30}  # between looks at Ctrl-C
_MAX_FUTURES = 256
_TASK_PIXELS = 1 << 30


def checked_trials(trials: Any, lattice: Lattice, pixel_budget: float = PIXEL_BUDGET) -> int:
    """Return `trials`, or as many as take a second or two."""
    if trials is None:
        return int(np.clip(pixel_budget // math.prod(lattice.shape), 200, 40_000))
    if checks.whole_number(trials, "trials") > MAX_TRIALS:
        raise ValueError(f"trials must be at most {MAX_TRIALS:,}; smaller alphas need no more")
    return int(trials)


def _draw(
    lattice: Lattice, p: float, count: int | None, seed: int, trials: range, backend: str
) -> Integers:
    level = math.ceil(p * 2**32)
    if count is None:
        return oracle.simulate.on(backends.resolve(backend))(lattice, level, seed, trials)
    from .._labelling import cpu

    return cpu.simulate(lattice, level, seed, trials, count)


def _draw_on_worker(*arguments: Any) -> Array:
    with threads.thread_limit(1):  # The executor already runs a task on every core.
        return _draw(*arguments)


def simulate(
    lattice: Lattice,
    p: float,
    black_count: int | None,
    trials: int,
    seed: int,
    backend: str,
    executor: Any = None,
) -> Integers:
    """Return the largest cluster of each trial. A trial's pixels depend only on seed and number."""
    pixels, job = lattice.shape[0] * max(lattice.shape[1], 64), (lattice, p, black_count, seed)
    sizes, numbers = np.empty(trials, np.int32), range(trials)
    with progress.bar("calibrating", trials, "trials") as report:
        if executor is None:
            for span in threads.spans(trials, _STEP_PIXELS[backends.resolve(backend)] // pixels):
                sizes[span] = _draw(*job, numbers[span], backend)
                report(span.stop - span.start)
            return sizes
        spans = threads.spans(trials, min(_TASK_PIXELS // pixels, ceil_div(trials, 32)))
        if lattice.exclude is not None and sharing.is_dask_client(executor):
            job = (sharing.shared(executor, lattice), *job[1:])
        out = collections.deque[Any]()
        try:
            for done, span in enumerate(spans):
                for later in spans[done + len(out) : done + _MAX_FUTURES]:
                    out.append(executor.submit(_draw_on_worker, *job, numbers[later], backend))
                sizes[span] = out[0].result()
                out.popleft()
                report(span.stop - span.start)
        except BaseException:
            with contextlib.suppress(Exception):  # Its scheduler may be gone.
                for future in out:
                    future.cancel()
            raise
    return sizes


def remembered(
    lattice: Lattice,
    p: float,
    black_count: int | None,
    trials: int,
    seed: int,
    backend: str,
    folder: archive.PathLike | None,
    executor: Any = None,
) -> Calibration:
    """Return a calibration, simulating only if neither this process nor the folder has it."""
    key = ("sizes", *lattice.key, p, black_count, trials, seed)
    sizes = fetch(
        key, folder, lambda: simulate(lattice, p, black_count, trials, seed, backend, executor)
    )
    return Calibration(lattice, p, black_count, seed, sizes, folder)


def calibrate(
    shape: tuple[int, int],
    p: float,
    *,
    trials: int | None = None,
    seed: int = 0,
    connectivity: int = 4,
    exclude: Any = None,
    backend: str = "auto",
    executor: Any = None,
    cache: archive.PathLike | None = None,
) -> Calibration:
    """Simulate the largest cluster in empty images whose pixels are black with probability p.

    Parameters
    ----------
    shape : (height, width)
    p : float
    trials : int, optional
        How many images to simulate. The default, 200 to 40,000, falls as images grow.
    seed : int
        The same seed gives the same sizes on every backend, thread count and executor, and a
        longer run extends a shorter one.
    connectivity, exclude, backend
        As in `largest_cluster`; `exclude` has shape (H, W).
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the trials, on one thread for each task.
    cache : folder, optional
        Where to keep the result, and to look for it first.

    Returns
    -------
    Calibration

    Examples
    --------
    >>> calibrate((32, 32), 0.0, trials=1000).critical_size(0.05)
    1
    """
    lattice = Lattice.checked(shape, connectivity, exclude)
    p, seed = checks.probability(p, "p", closed=True), checks.seed(seed)
    job = (lattice, p, None, checked_trials(trials, lattice), seed, backends.check_name(backend))
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            "executor must be a concurrent.futures executor or a distributed.Client, not "
            f"{executor!r}"
        )
    if cache is not None:
        return remembered(*job, cache, executor)
    return Calibration(lattice, p, None, seed, simulate(*job, executor))
