"""Take the fixed pattern and the null distribution from the user's own empty images."""

from dataclasses import replace

import numpy as np

from ..._backends import Batch
from ..._clusters.stack import CHUNK_PIXELS, Engine
from ..._noise.pixels import as_floats
from ..._noise.surrogates import Surrogates
from ..._steps import Step, SubtractPattern, prepare
from ..._support import threads
from ..._support.arithmetic import ceil_div
from ..._support.arrays import Array
from ..nulls import joint_tables, trials_needed
from ..options import Options
from ..pipeline import Pipeline, largest_measures
from .independent import model_free_channels, model_free_steps
from .sampling import IMAGE_BUDGET, image_trials, sampled_sizes

_LEAST_PATTERN_FRAMES, _MOST_PATTERN_FRAMES = 4, 100
_MOST_SPECTRA = 16


def chunks_of(frames: Batch) -> list[Batch]:
    """Cut frames into batches that are small enough for the steps' temporary arrays."""
    spans = threads.spans(len(frames.images), CHUNK_PIXELS // frames.images[0].size)
    return [frames.part(span) for span in spans]


def _pattern_frames(options: Options, count: int, needed: int) -> int:
    """Return how many of the frames to spend on the fixed pattern."""
    spare = count - needed if count >= needed else count
    chosen = min(count // 3, spare, _MOST_PATTERN_FRAMES)
    return 0 if chosen < _LEAST_PATTERN_FRAMES or options.threshold is not None else chosen


def _surrogate_sizes(options: Options, samples: Batch, steps: list[Step], engine: Engine) -> Array:
    """Measure simulated noise that has the spectrum and the histogram of the samples' residual."""
    few = samples.part(slice(None, None, ceil_div(len(samples.images), _MOST_SPECTRA)))
    prepared = prepare(few, steps, engine)
    surrogates = Surrogates(as_floats(Batch(prepared.residual, exclude=prepared.exclude).on_host()))
    channels, on_cpu = model_free_channels(options), Engine("cpu", engine.connectivity)
    scoring = model_free_steps(replace(options, flatten=False))

    def measure(rng: np.random.Generator) -> Array:
        return largest_measures(Batch(surrogates.draw(rng)[None]), scoring, channels, on_cpu)

    trials = image_trials(options, len(channels), IMAGE_BUDGET / 8)
    return sampled_sizes(options, trials, len(channels), measure)


def from_empty_frames(options: Options, frames: Batch) -> Pipeline:
    """Fit the fixed pattern on the first frames, and take the null distribution from the others."""
    channels, steps = model_free_channels(options), model_free_steps(options)
    count, needed = len(frames.images), trials_needed(options.alpha, len(channels))
    if for_pattern := _pattern_frames(options, count, needed):
        steps.insert(0, SubtractPattern.median_of(frames.part(slice(for_pattern))))
    samples = frames.part(slice(for_pattern, None))
    engine = Engine.choose(options.backend, frames.images, options.lattice.connectivity)
    if count >= needed:
        sizes = [largest_measures(chunk, steps, channels, engine) for chunk in chunks_of(samples)]
        tables = joint_tables(np.concatenate(sizes))
        if options.min_size or all(table.critical_size(options.alpha) for table in tables):
            return options.pipeline(steps, channels, tables, method="empty frames", check=None)
    tables = joint_tables(_surrogate_sizes(options, samples, steps, engine))
    return options.pipeline(
        steps, channels, tables, method="surrogate frames", check=None, approximate=True
    )
