"""Make an adaptive test: for any noise, or from the user's empty images."""

from dataclasses import replace

import numpy as np

from .._inference.empties import (
    EMPTY_FRAMES,
    MIN_PATTERN_FRAMES,
    chunks_of,
    pattern_frames,
    trials_needed,
)
from .._inference.options import Options
from .._inference.pattern import SubtractPattern
from .._labelling.engine import Engine
from .._model_check.drift_check import DriftCheck
from .._numerics.pixels import as_floats
from .._runtime.batch import Batch
from .._support import misfit
from .._support.arrays import Array
from .adaptive_test import AdaptiveTest, Result
from .bands import STRONG
from .checks import Readings
from .verdicts import NO_CLUSTER, MassRule

ADAPTIVE = "adaptive"
_TRIAL_FRAMES = 8  # on which a pattern is tried
_MAX_CHECKED_CHUNKS = 8  # that set the limits of the check for a change of gain
_PATTERN_GAIN = 0.98  # A pattern must leave less than this share of the frames' detail,
_PATTERN_DECADES = 2  # or take away a cluster that is rare by so many powers of ten.


def for_real_images(options: Options, pattern: SubtractPattern | None = None) -> AdaptiveTest:
    """Judge by the law for white noise, so that a new shape needs no simulation."""
    rule = MassRule(options.lattice.shape, "noise", options.polarities, options.alpha)
    return AdaptiveTest(options.lattice, rule, pattern, None, ADAPTIVE, approximate=True)


def _detail(images: Array) -> float:
    """Return the mean size of the differences between pixels two apart."""
    with np.errstate(invalid="ignore", over="ignore"):
        down, across = images[:, 2:] - images[:, :-2], images[..., 2:] - images[..., :-2]
    sizes = np.abs(np.concatenate([down.ravel(), across.ravel()]))
    sizes = sizes[np.isfinite(sizes)]
    return float((sizes / max(1, len(sizes))).sum())


def _rarities(result: Result) -> Array:
    return Readings(*result.verdicts.readings.T).own_rarity


def _shared_pattern(
    frames: Batch, count: int, test: AdaptiveTest, engine: Engine
) -> SubtractPattern | None:
    """Return the median of the first frames if the next ones show it too. Textures do not."""
    if not count:
        return None
    pattern = SubtractPattern.median_of(frames.part(slice(count)))
    others = frames.part(slice(count, count + _TRIAL_FRAMES))
    values = as_floats(others.on_host())
    with np.errstate(invalid="ignore", over="ignore"):
        if _detail(values - pattern.pattern) < _PATTERN_GAIN * _detail(values):
            return pattern
    # A small fixed object is little of the detail, but it is found in every frame.
    before, after = (
        _rarities(replace(test, pattern=one).evaluate(others, engine, may_wait=True))
        for one in (None, pattern)
    )
    return pattern if (before < np.minimum(after, 0) - _PATTERN_DECADES).all() else None


def adaptive_from_empty_frames(options: Options, frames: Batch) -> AdaptiveTest:
    """Rank each image's rarest cluster among those of the user's empty images."""
    engine = Engine.choose(options.backend, frames.images, options.lattice.connectivity).on_host()
    frames = engine.take(frames)
    rule = MassRule(options.lattice.shape, "texture", options.polarities, options.alpha)
    test = AdaptiveTest(options.lattice, rule, pattern=None, drift=None, method=EMPTY_FRAMES)
    needed = trials_needed(options.alpha, channels=1)
    for_pattern = pattern_frames(options, frames, needed)
    pattern = _shared_pattern(frames, for_pattern, test, engine)
    samples = frames if pattern is None else frames.part(slice(for_pattern, None))
    if len(samples.images) < needed:
        misfit.warn(
            f"there are too few empty images ({len(frames.images):,}) to calibrate the adaptive "
            f"test at alpha={options.alpha:g}, so it keeps its own table, which does not know your "
            f"texture; give at least {needed + MIN_PATTERN_FRAMES:,}"
        )
        return for_real_images(options, pattern)
    test = replace(test, pattern=pattern)
    readings = []
    residuals = list[tuple[Batch, Batch]]()
    for chunk in chunks_of(samples):
        result = test.evaluate(chunk, engine, may_wait=True)
        readings.append(result.verdicts.readings)
        if pattern and len(residuals) < _MAX_CHECKED_CHUNKS:
            residuals.append((chunk, result.residual))
    check = None
    if pattern:  # Only a scene that is subtracted can drift: the rest is fitted in each image.
        check = DriftCheck.fitted(
            residuals, pattern.pattern, options.polarities, spots=False, engine=engine
        )
    seen = Readings(*np.concatenate(readings).T)
    # A blank image says nothing of what is rare, so for it the law for white noise stands.
    empties = np.where(seen.own_rarity < NO_CLUSTER, seen.own_rarity, np.log10(options.alpha))
    rule = replace(rule, empties=np.sort(empties), has_bands=bool((seen.band >= STRONG).any()))
    return replace(test, rule=rule, drift=check and check.of_gain_alone())
