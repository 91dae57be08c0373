"""Run independent random trials on all threads, with a progress bar."""

from collections.abc import Callable

import numpy as np

from . import progress, threads

_STEP_PIXELS, _MAX_IN_STEP = 1 << 22, 256  # between updates of the bar


def run_trials(
    what: str, trials: int, seed: int, pixels: int, work: Callable[[int, np.random.Generator], None]
) -> None:
    """Call `work` with each trial's number and its own generator, which no schedule can change."""

    def seeded(trial: int) -> None:
        work(trial, np.random.default_rng((seed, trial)))

    step = max(threads.available(), min(_MAX_IN_STEP, _STEP_PIXELS // pixels))
    with progress.bar(what, trials, "trials") as report:
        for span in threads.spans(trials, step):
            threads.run_all(seeded, range(trials)[span])
            report(span.stop - span.start)
