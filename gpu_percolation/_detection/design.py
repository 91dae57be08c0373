"""Choose a detector's channels and calibrate them, from a noise model or from empty images."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backends import Batch, Lattice
from .._calibration.result import MONTE_CARLO, RESOLVED, TAIL_BOUND, first_at_most
from .._calibration.simulation import checked_trials
from .._clusters.stack import CHUNK_PIXELS, Engine
from .._noise import background, ranks
from .._noise.diagnosis import QUARTILE_SHARES, Expectation
from .._noise.surrogates import Surrogates
from .._noise.thresholds import Contrast
from .._support import archive, cache, checks, threads
from .._support.arrays import Array
from .._support.trials import run_trials
from .nulls import CountTables, Simulator, joint_tables, trials_needed
from .recipe import SHARE_OF_CRITICAL, Channel, Recipe, multiscale_channels

_IMAGE_BUDGET = 8e8  # pixels of whole simulated images, by default
_MOST_UNASKED_PIXELS = 2e10
_LEAST_PATTERN_FRAMES, _MOST_PATTERN_FRAMES = 4, 100
_MOST_SPECTRA = 16


@dataclass(frozen=True)
class Request:
    """The checked options that every kind of detector has."""

    lattice: Lattice
    alpha: float
    threshold: float | None
    black_share: float | None
    min_size: int | None
    multiscale: bool
    flatten: bool
    polarity: str | None
    trials: int | None
    seed: int
    backend: str
    cache: archive.PathLike | None

    def __post_init__(self) -> None:
        if self.threshold is not None and self.black_share is not None:
            raise ValueError("threshold and black_share both set the threshold; give only one")
        for name in ("threshold", "black_share", "min_size"):
            if self.multiscale and getattr(self, name) is not None:
                raise ValueError(f"multiscale sets its own thresholds and sizes; leave out {name}")
        if not self.lattice.sites:
            raise ValueError("exclude covers every pixel; it should be true only where to ignore")

    def free_channels(self) -> tuple[Channel, ...]:
        """Return the channels that need no noise model."""
        darkness = checks.darkness(self.polarity or "bright", either=True)
        if self.multiscale:
            return multiscale_channels(self.lattice, darkness)
        if self.threshold is not None and len(darkness) > 1:
            raise ValueError("one threshold cannot serve polarity 'either' here; use black_share")
        share = self.black_share or SHARE_OF_CRITICAL * self.lattice.critical_p
        return tuple(Channel(dark, self.threshold, share) for dark in darkness)

    def simulator(self, channels: int) -> Simulator:
        # With min_size, the trials give only the p-values.
        trials = checked_trials(self.trials, self.lattice, 2.1e9 if self.min_size is None else 2e8)
        return Simulator(
            self.lattice, self.alpha, channels, trials, self.seed, self.backend, self.cache
        )


@dataclass(frozen=True)
class Design:
    recipe: Recipe
    tables: list[Array] | CountTables
    method: str
    approximate: bool = False
    expected: Expectation | None = None
    assumes_independence: bool = True


def _sampled_sizes(
    request: Request,
    channels: int,
    measure: Callable[[np.random.Generator], list[Array]],
    budget: float,
) -> Callable[[], Array]:
    """Return a function that measures as many simulated images as alpha needs."""
    pixels, needed = math.prod(request.lattice.shape), trials_needed(request.alpha, channels)
    trials = min(checked_trials(request.trials, request.lattice, budget), request.trials or 4000)
    if request.trials is None and needed * pixels <= _MOST_UNASKED_PIXELS and needed <= 10**5:
        trials = max(trials, 3 * needed, min(math.ceil(RESOLVED / request.alpha), 10 * needed))
    if trials < needed:
        raise ValueError(
            f"alpha={request.alpha:g} needs at least {needed:,} simulated images for this kind of "
            f"detector; pass trials={3 * needed}, or use a larger alpha"
        )

    def run() -> Array:
        sizes = np.empty((trials, channels), np.int32)

        def work(trial: int, rng: np.random.Generator) -> None:
            sizes[trial] = np.concatenate(measure(rng))

        run_trials("calibrating", trials, request.seed, pixels, work)
        return sizes

    return run


def _multiscale(request: Request) -> Design:
    lattice = request.lattice
    recipe = Recipe(lattice, request.free_channels(), request.flatten)
    engine = Engine("cpu", lattice.connectivity)
    deck = np.repeat(ranks.SCORES, np.rint(100 * ranks.SCORE_CHANCES).astype(int)).astype(np.int8)
    exclude = None if lattice.exclude is None else lattice.exclude[None]

    def measure(rng: np.random.Generator) -> list[Array]:
        scores = deck.take(rng.integers(len(deck), size=(1, *lattice.shape), dtype=np.uint16))
        if exclude is not None:
            scores *= ~exclude
        return [engine.largest(view.batch) for view in recipe.views_of_scores(scores, exclude)]

    run = _sampled_sizes(request, len(recipe.channels), measure, _IMAGE_BUDGET)
    key = ("multiscale", *lattice.key, recipe.channels, request.alpha, request.trials, request.seed)
    tables = joint_tables(cache.fetch(key, request.cache, run))
    # Wide boxes can see the small errors of a fitted background.
    return Design(recipe, tables, MONTE_CARLO, approximate=request.flatten)


def for_unknown_noise(request: Request) -> Design:
    if request.multiscale:
        return _multiscale(request)
    channels = request.free_channels()
    simulator = request.simulator(len(channels))
    tables = CountTables(simulator, None if request.threshold is not None else channels[0].share)
    resolved = request.alpha / len(channels) >= RESOLVED / (simulator.trials + 1)
    method = MONTE_CARLO if resolved else TAIL_BOUND
    if tables.aim:
        share = tables.aim / request.lattice.sites
        tables.known[tables.aim], method = simulator.table(
            share, tables.aim, simulator.trials, request.min_size is None
        )
    return Design(Recipe(request.lattice, channels, request.flatten, counted=True), tables, method)


def for_known_noise(
    request: Request, noise: Any, background_level: Any, object_level: Any
) -> Design:
    contrast = Contrast.checked(noise, background_level, object_level, request.lattice.connectivity)
    polarity = request.polarity or ("dark" if contrast.dark else "bright")
    darkness = checks.darkness(polarity, either=True)
    if contrast.dark not in darkness:
        if object_level is not None:
            raise ValueError(f"polarity {polarity!r} contradicts object_level; leave polarity out")
        contrast = contrast.mirrored()
    if request.black_share is not None:
        raise ValueError("black_share is for unknown noise; leave out noise, or give a threshold")
    if request.multiscale:
        return _multiscale(replace(request, polarity=polarity))
    channels = []
    for side in (contrast, contrast.mirrored())[: len(darkness)]:
        threshold = request.threshold
        if threshold is not None and side is not contrast:
            threshold = 2 * contrast.background - threshold
        threshold = side.best_threshold() if threshold is None else threshold
        side.warn_unless_feasible(threshold, request.threshold is not None)
        channels.append(Channel(side.dark, threshold, float(side.black_shares(threshold)[0])))
    first = channels[0]
    if request.flatten:  # That moves the zero, so take the same share from the image's histogram.
        share = float(np.clip(first.share, 1e-3, 1 - 1e-3))
        return for_unknown_noise(
            replace(request, polarity=polarity, threshold=None, black_share=share)
        )
    simulator = request.simulator(len(channels))
    strict = request.min_size is None
    tables, methods = zip(
        *(simulator.table(one.share, None, simulator.trials, strict) for one in channels),
        strict=True,
    )
    spread = 0 if contrast.noise.discrete else np.ptp(contrast.noise.quantile(QUARTILE_SHARES))
    expected = Expectation(float(first.threshold or 0), first.dark, first.share, float(spread))
    return Design(
        Recipe(request.lattice, tuple(channels)), list(tables), methods[0], expected=expected
    )


def _median_image(frames: Batch) -> Array:
    images = background.as_floats(frames.on_host())
    images.sort(axis=0)  # NaN goes last.
    usable = np.maximum(1, (images == images).sum(axis=0, keepdims=True))
    low, high = (np.take_along_axis(images, at, 0)[0] for at in ((usable - 1) // 2, usable // 2))
    return low / 2 + high / 2


def from_frames(request: Request, frames: Batch) -> Design:
    """Fit the fixed pattern on the first frames, and take the null distribution from the others."""
    channels, count = request.free_channels(), len(frames.images)
    needed = trials_needed(request.alpha, len(channels))
    for_pattern = min(
        count // 3, count - needed if count >= needed else count, _MOST_PATTERN_FRAMES
    )
    if for_pattern < _LEAST_PATTERN_FRAMES or request.threshold is not None:
        for_pattern = 0
    pattern = _median_image(frames.part(slice(for_pattern))) if for_pattern else None
    recipe = Recipe(request.lattice, channels, request.flatten, pattern)
    samples = frames.part(slice(for_pattern, None))
    engine = Engine.choose(request.backend, frames.images, request.lattice.connectivity)
    if count >= needed:
        sizes = []
        for span in threads.spans(len(samples.images), CHUNK_PIXELS // frames.images[0].size):
            views = recipe.views(recipe.residual(samples.part(span), engine), engine)
            sizes.append([view.largest_on_host(engine) for view in views])
        tables = joint_tables(np.concatenate(sizes, axis=1).T)
        if request.min_size or all(first_at_most(table, request.alpha) for table in tables):
            return Design(recipe, tables, "empty frames", assumes_independence=False)
    few = samples.part(slice(None, None, -(-len(samples.images) // _MOST_SPECTRA)))
    surrogates = Surrogates(background.as_floats(recipe.residual(few, engine).on_host()))
    on_cpu = Engine("cpu", engine.connectivity)

    def measure(rng: np.random.Generator) -> list[Array]:
        views = recipe.views(Batch(surrogates.draw(rng)[None]), on_cpu)
        return [view.largest_on_host(on_cpu) for view in views]

    tables = joint_tables(_sampled_sizes(request, len(channels), measure, _IMAGE_BUDGET / 8)())
    return Design(recipe, tables, "surrogate frames", approximate=True, assumes_independence=False)
