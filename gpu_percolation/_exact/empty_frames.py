"""Take the fixed pattern and the null distribution from the user's own empty images."""

from dataclasses import replace

import numpy as np

from .._inference.empties import EMPTY_FRAMES, chunks_of, pattern_frames, trials_needed
from .._inference.options import Options
from .._inference.pattern import SubtractPattern
from .._inference.step import Step, prepare
from .._labelling.engine import Engine
from .._model_check.drift_check import DriftCheck
from .._numerics.pixels import as_floats
from .._runtime.batch import Batch
from .._support.arithmetic import ceil_div
from .._support.arrays import Array
from .independent import model_free_channels, model_free_steps
from .nulls import joint_tables
from .sampling import IMAGE_BUDGET, image_trials, sampled_sizes
from .size_test import SizeTest, largest_sizes
from .surrogates import Surrogates

_MAX_SPECTRA = 16
_MAX_CHECKED_FRAMES = 200


def _drift_check(
    options: Options, samples: Batch, pattern: SubtractPattern | None, engine: Engine
) -> DriftCheck | None:
    few = samples.part(slice(None, None, ceil_div(len(samples.images), _MAX_CHECKED_FRAMES)))
    steps = [*([pattern] if pattern else []), *model_free_steps(replace(options, multiscale=False))]
    chunks = map(engine.take, chunks_of(few))
    return DriftCheck.fitted(
        ((chunk, prepare(chunk, steps, engine).residual_batch) for chunk in chunks),
        pattern and pattern.pattern,
        options.polarities,
        spots=options.min_size is None,
        engine=engine,
    )


def _surrogate_sizes(options: Options, samples: Batch, steps: list[Step], engine: Engine) -> Array:
    """Measure simulated noise that has the spectrum and the histogram of the samples' residual."""
    few = samples.part(slice(None, None, ceil_div(len(samples.images), _MAX_SPECTRA)))
    residual = prepare(engine.take(few), steps, engine).residual_batch
    surrogates = Surrogates(as_floats(residual.on_host()))
    channels = model_free_channels(options)
    on_cpu = Engine("cpu", engine.connectivity)
    scoring = model_free_steps(replace(options, flatten=False))

    def measure(rng: np.random.Generator) -> Array:
        return largest_sizes(Batch(surrogates.draw(rng)[None]), scoring, channels, on_cpu)

    trials = image_trials(options, len(channels), IMAGE_BUDGET / 8)
    return sampled_sizes(options, trials, len(channels), measure)


def from_empty_frames(options: Options, frames: Batch) -> SizeTest:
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
        sizes = [largest_sizes(chunk, steps, channels, engine) for chunk in chunks_of(samples)]
        tables = joint_tables(np.concatenate(sizes))
        if options.min_size or all(table.critical_size(options.alpha) for table in tables):
            rule = options.rule(channels, tables)
            return SizeTest(options.lattice, tuple(steps), rule, check, EMPTY_FRAMES)
    tables = joint_tables(_surrogate_sizes(options, samples, steps, engine))
    rule = options.rule(channels, tables)
    return SizeTest(
        options.lattice, tuple(steps), rule, check, "surrogate frames", approximate=True
    )
