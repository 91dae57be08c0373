"""The exact tests for independent, identical noise, whether its distribution is known or not."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._calibration.result import MONTE_CARLO, RESOLVED, TAIL_BOUND
from .._calibration.simulation import PIXEL_BUDGET, checked_trials
from .._inference.options import Options
from .._inference.step import Step
from .._labelling.engine import Engine
from .._labelling.lattice import CRITICAL_P
from .._model_check.expectation import QUARTILE_SHARES, Expectation
from .._model_check.model_check import ModelCheck
from .._runtime.batch import Batch
from .._support import cache, checks
from .._support.arrays import Array
from .count_tables import CountTables, StepTable
from .flatten import Flatten
from .nulls import Simulator, SizeTable, joint_tables
from .rank_scores import SCORE_CHANCES, SCORES, RankScores, box_threshold
from .sampling import IMAGE_BUDGET, image_trials, sampled_sizes
from .size_channel import SizeChannel
from .size_test import SizeTest, largest_sizes
from .thresholds import Contrast

# (box width, black share) beside the unsmoothed test. The high shares follow thin or wide, faint
# shapes, and the low ones pick out compact spots.
_SCALES = ((3, 0.15), (5, 0.005), (7, 0.1), (11, 0.00005))
_SHARE_OF_CRITICAL = 0.39 / 0.59274605  # The paper's example, at any connectivity.


def usual_share(connectivity: int) -> float:
    """Return the share of pixels that are black by default."""
    return _SHARE_OF_CRITICAL * CRITICAL_P[connectivity]


def model_free_steps(options: Options) -> list[Step]:
    """Return the steps that `flatten` and `multiscale` ask for."""
    steps: list[Step] = [Flatten()] if options.flatten else []
    return [*steps, RankScores()] if options.multiscale else steps


def model_free_channels(options: Options) -> list[SizeChannel]:
    """Return the channels that need no noise model."""
    polarities = options.polarities
    usual = usual_share(options.lattice.connectivity)
    if options.multiscale:
        fitting = [scale for scale in _SCALES if 2 * scale[0] <= max(options.lattice.shape)]
        return [
            SizeChannel(dark, box_threshold(width, share) * (-1 if dark else 1), share, width)
            for width, share in [(1, usual), *fitting]
            for dark in polarities
        ]
    if options.threshold is not None and len(polarities) > 1:
        raise ValueError("one threshold cannot serve polarity 'either' here; use black_share")
    share = options.black_share or usual
    return [SizeChannel(dark, options.threshold, share) for dark in polarities]


def model_check(options: Options, expected: Expectation | None = None) -> ModelCheck:
    return ModelCheck(options.polarities, expected, options.flatten, spots=options.min_size is None)


def _simulator(options: Options, channels: int) -> Simulator:
    # With min_size, the trials give only the p-values.
    budget = PIXEL_BUDGET if options.min_size is None else 2e8
    return Simulator(
        lattice=options.lattice,
        alpha=options.alpha,
        channels=channels,
        trials=checked_trials(options.trials, options.lattice, budget),
        seed=options.seed,
        backend=options.backend,
        cache=options.cache,
    )


def _multiscale(options: Options) -> SizeTest:
    lattice = options.lattice
    channels = model_free_channels(options)
    engine = Engine("cpu", lattice.connectivity)
    deck = np.repeat(SCORES, np.rint(100 * SCORE_CHANCES).astype(int)).astype(np.int8)
    exclude = None if lattice.exclude is None else lattice.exclude[None]

    def measure(rng: np.random.Generator) -> Array:
        scores = deck.take(rng.integers(len(deck), size=(1, *lattice.shape), dtype=np.uint16))
        if exclude is not None:
            scores *= ~exclude
        return largest_sizes(Batch(scores, exclude=exclude), (), channels, engine)

    trials = image_trials(options, len(channels), IMAGE_BUDGET)
    key = ("multiscale", *lattice.key, channels, options.alpha, options.trials, options.seed)
    sizes = cache.fetch(
        key, options.cache, lambda: sampled_sizes(options, trials, len(channels), measure)
    )
    return SizeTest(
        lattice=lattice,
        steps=tuple(model_free_steps(options)),
        rule=options.rule(channels, joint_tables(sizes)),
        method=MONTE_CARLO,
        check=model_check(options),
        approximate=options.flatten,  # Wide boxes can see the small errors of a fitted background.
    )


def count_tables(
    simulator: Simulator, share: float | None, strict: bool
) -> tuple[CountTables, str]:
    """Return tables that aim for a black share, with that one simulated, and their method."""
    tables = CountTables(simulator, share)
    resolved = simulator.alpha / simulator.channels >= RESOLVED / (simulator.trials + 1)
    method = MONTE_CARLO if resolved else TAIL_BOUND
    if tables.aim:
        aimed = tables.aim / simulator.lattice.sites
        table, method = simulator.table(aimed, tables.aim, simulator.trials, strict)
        tables.known[tables.aim] = StepTable.of(table)
    return tables, method


def for_unknown_noise(options: Options) -> SizeTest:
    """Judge each image's largest cluster given its number of black pixels."""
    if options.multiscale:
        return _multiscale(options)
    channels = [replace(channel, counted=True) for channel in model_free_channels(options)]
    share = None if options.threshold is not None else channels[0].share
    tables, method = count_tables(
        _simulator(options, len(channels)), share, options.min_size is None
    )
    return SizeTest(
        lattice=options.lattice,
        steps=tuple(model_free_steps(options)),
        rule=options.rule(channels, [tables] * len(channels)),
        method=method,
        check=model_check(options),
    )


def for_known_noise(
    options: Options, noise: Any, background_level: Any, object_level: Any
) -> SizeTest:
    """The paper's test: a fixed threshold, and independent black pixels as the null."""
    contrast = Contrast.checked(noise, background_level, object_level, options.lattice.connectivity)
    polarity = options.polarity or ("dark" if contrast.dark else "bright")
    polarities = checks.polarities(polarity, either=True)
    if contrast.dark not in polarities:
        if object_level is not None:
            raise ValueError(f"polarity {polarity!r} contradicts object_level; leave polarity out")
        contrast = contrast.mirrored()
    if options.black_share is not None:
        raise ValueError("black_share is for unknown noise; leave out noise, or give a threshold")
    if options.multiscale:
        return _multiscale(replace(options, polarity=polarity))
    channels = []
    for side in (contrast, contrast.mirrored())[: len(polarities)]:
        threshold = options.threshold
        if threshold is not None and side is not contrast:
            threshold = 2 * contrast.background - threshold
        threshold = side.best_threshold() if threshold is None else threshold
        side.warn_unless_feasible(threshold, options.threshold is not None)
        channels.append(SizeChannel(side.dark, threshold, float(side.black_shares(threshold)[0])))
    first = channels[0]
    if options.flatten:  # That moves the zero, so take the same share from the image's histogram.
        share = float(np.clip(first.share, 1e-3, 1 - 1e-3))
        return for_unknown_noise(
            replace(options, polarity=polarity, threshold=None, black_share=share)
        )
    simulator = _simulator(options, len(channels))
    strict = options.min_size is None
    tables, methods = zip(
        *(simulator.table(one.share, None, simulator.trials, strict) for one in channels),
        strict=True,
    )
    spread = 0 if contrast.noise.discrete else np.ptp(contrast.noise.quantile(QUARTILE_SHARES))
    expected = Expectation(float(first.threshold or 0), first.dark, first.share, float(spread))
    check = model_check(replace(options, polarity=polarity), expected)
    rule = options.rule(channels, list(map(SizeTable, tables)))
    return SizeTest(options.lattice, steps=(), rule=rule, check=check, method=methods[0])
