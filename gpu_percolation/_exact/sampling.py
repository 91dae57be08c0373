"""Null distributions from whole simulated images, for channels that must be calibrated jointly."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._calibration.result import RESOLVED
from .._calibration.simulation import checked_trials
from .._inference.empties import trials_needed
from .._inference.options import Options
from .._support.arrays import Integers
from .._support.trials import run_trials

IMAGE_BUDGET = 8e8  # pixels of whole simulated images, by default
_MAX_UNASKED_PIXELS = 2e10


def image_trials(options: Options, channels: int, budget: float) -> int:
    """Return how many images to simulate, or fail if `trials` is too few for alpha."""
    pixels = math.prod(options.lattice.shape)
    needed = trials_needed(options.alpha, channels)
    trials = min(checked_trials(options.trials, options.lattice, budget), options.trials or 4000)
    if options.trials is None and needed * pixels <= _MAX_UNASKED_PIXELS and needed <= 10**5:
        trials = max(trials, 3 * needed, min(math.ceil(RESOLVED / options.alpha), 10 * needed))
    if trials < needed:
        raise ValueError(
            f"alpha={options.alpha:g} needs at least {needed:,} simulated images for this kind of "
            f"detector; pass trials={3 * needed}, or use a larger alpha"
        )
    return trials


def sampled_sizes(
    options: Options,
    trials: int,
    channels: int,
    measure: Callable[[np.random.Generator], NDArray[Any]],
) -> Integers:
    """Return a row of the channels' largest clusters for each image that `measure` simulates."""
    sizes = np.empty((trials, channels), np.int32)

    def work(trial: int, rng: np.random.Generator) -> None:
        sizes[trial] = measure(rng)[0]

    run_trials("calibrating", trials, options.seed, math.prod(options.lattice.shape), work)
    return sizes
