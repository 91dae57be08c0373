"""Take the fixed pattern and the null distribution from the user's own empty images."""

from dataclasses import replace

import numpy as np

from ..._backends import Batch
from ..._clusters.engine import Engine
from ..._clusters.stack import CHUNK_PIXELS
from ..._noise.pixels import as_floats
from ..._noise.surrogates import Surrogates
from ..._steps import Step, SubtractPattern, prepare
from ..._support import threads
from ..._support.arithmetic import ceil_div
from ..._support.arrays import Array
from ..drift_check import DriftCheck
from ..measuring import largest_measures
from ..nulls import joint_tables, trials_needed
from ..options import Options
from ..pipeline import Pipeline
from .independent import model_free_channels, model_free_steps
from .sampling import IMAGE_BUDGET, image_trials, sampled_sizes

EMPTY_FRAMES = "empty frames"
LEAST_PATTERN_FRAMES, _MOST_PATTERN_FRAMES = 4, 100
_MOST_SPECTRA = 16
_MOST_CHECKED_FRAMES = 200
_PATTERN_ERRORS = 4.0


def chunks_of(frames: Batch) -> list[Batch]:
    """Cut frames into batches that are small enough for the steps' temporary arrays."""
    spans = threads.spans(len(frames.images), CHUNK_PIXELS // frames.images[0].size)
    return [frames.part(span) for span in spans]


def _share_a_pattern(frames: Batch) -> bool:
    """Tell whether the means of the even and of the odd frames are correlated."""
    with np.errstate(all="ignore"):
        halves = [as_floats(frames.part(slice(n, None, 2)).on_host()).mean(axis=0) for n in (0, 1)]
        even, odd = (half[np.isfinite(halves[0] + halves[1])] for half in halves)
        return len(even) > 1 and np.corrcoef(even, odd)[0, 1] * len(even) ** 0.5 > _PATTERN_ERRORS


def pattern_frames(options: Options, frames: Batch, needed: int) -> int:
    """Return how many of the frames to spend on the fixed pattern.

    The null distribution keeps the `needed` frames, unless a pattern would then stay in the images.
    """
    count = len(frames.images)
    chosen = min(count // 3, _MOST_PATTERN_FRAMES)
    spare = count - needed
    if options.threshold is not None:
        return 0
    if chosen < LEAST_PATTERN_FRAMES:  # So few make a noisy pattern, which only a real one repays.
        return count // 2 if count > 1 and _share_a_pattern(frames) else 0
    if spare >= LEAST_PATTERN_FRAMES:
        return min(chosen, spare)
    return chosen if spare < 0 or _share_a_pattern(frames) else 0


def _drift_check(
    options: Options, samples: Batch, pattern: SubtractPattern | None, engine: Engine
) -> DriftCheck | None:
    few = samples.part(slice(None, None, ceil_div(len(samples.images), _MOST_CHECKED_FRAMES)))
    steps = [*([pattern] if pattern else []), *model_free_steps(replace(options, multiscale=False))]
    chunks = map(engine.take, chunks_of(few))
    return DriftCheck.fitted(
        ((chunk, prepare(chunk, steps, engine).residual_batch) for chunk in chunks),
        pattern and pattern.pattern,
        options.darkness,
        spots=options.min_size is None,
        engine=engine,
    )


def _surrogate_sizes(options: Options, samples: Batch, steps: list[Step], engine: Engine) -> Array:
    """Measure simulated noise that has the spectrum and the histogram of the samples' residual."""
    few = samples.part(slice(None, None, ceil_div(len(samples.images), _MOST_SPECTRA)))
    residual = prepare(engine.take(few), steps, engine).residual_batch
    surrogates = Surrogates(as_floats(residual.on_host()))
    channels = model_free_channels(options)
    on_cpu = Engine("cpu", engine.connectivity)
    scoring = model_free_steps(replace(options, flatten=False))

    def measure(rng: np.random.Generator) -> Array:
        return largest_measures(Batch(surrogates.draw(rng)[None]), scoring, channels, on_cpu)

    trials = image_trials(options, len(channels), IMAGE_BUDGET / 8)
    return sampled_sizes(options, trials, len(channels), measure)


def from_empty_frames(options: Options, frames: Batch) -> Pipeline:
    """Fit the fixed pattern on the first frames, and take the null distribution from the others."""
    channels = model_free_channels(options)
    steps = model_free_steps(options)
    needed = trials_needed(options.alpha, len(channels))
    pattern = None
    if for_pattern := pattern_frames(options, frames, needed):
        pattern = SubtractPattern.median_of(frames.part(slice(for_pattern)))
        steps.insert(0, pattern)
    samples = frames.part(slice(for_pattern, None))
    engine = Engine.choose(options.backend, frames.images, options.lattice.connectivity)
    check = _drift_check(options, samples, pattern, engine)
    if len(samples.images) >= needed:
        sizes = [largest_measures(chunk, steps, channels, engine) for chunk in chunks_of(samples)]
        tables = joint_tables(np.concatenate(sizes))
        if options.min_size or all(table.critical_size(options.alpha) for table in tables):
            return options.pipeline(steps, channels, tables, method=EMPTY_FRAMES, check=check)
    tables = joint_tables(_surrogate_sizes(options, samples, steps, engine))
    return options.pipeline(
        steps, channels, tables, method="surrogate frames", check=check, approximate=True
    )
