"""Choose the adaptive test's scales and tables: for white noise, or from empty images."""

import itertools
from typing import NamedTuple

import numpy as np

from .._inference.channels import BlackPixels
from .._inference.empties import (
    EMPTY_FRAMES,
    MIN_PATTERN_FRAMES,
    chunks_of,
    pattern_frames,
    trials_needed,
)
from .._inference.measuring import for_each_channel
from .._inference.options import Options
from .._inference.pattern import SubtractPattern
from .._inference.step import Prepared, prepare
from .._labelling.engine import Engine
from .._model_check.drift_check import DriftCheck
from .._numerics.pixels import as_floats
from .._runtime.batch import Batch
from .._support import misfit
from .._support.arrays import Array
from .adaptive_test import AdaptiveTest, adaptive_steps
from .mass import MassChannel
from .mass_nulls import RateTable, SampleTable

ADAPTIVE = "adaptive"


class Scale(NamedTuple):
    """A smoothing and its threshold, as in `MassChannel`, and their share of alpha."""

    width: float
    threshold: float
    share: float
    draws_in_tails: bool = False

    def channel(self, dark: bool) -> MassChannel:
        return MassChannel(dark, self.threshold, self.width, self.draws_in_tails)


# The scales often see the same chance cluster, so their shares add up to a little over 1.
_FINE_LINES = Scale(width=0.7, threshold=1.5, share=0.25)
_SPOTS = Scale(width=1.0, threshold=2.5, share=0.25, draws_in_tails=True)
_RAGGED = Scale(width=2.0, threshold=1.5, share=0.55)
_WIDE = Scale(width=4.0, threshold=2.0, share=0.3)
SCALES = (_SPOTS, _RAGGED, _WIDE)
# Fine lines are told from noise that is not quite white only by the user's own empty images.
CALIBRATED_SCALES = (_FINE_LINES, _RAGGED, _WIDE)
_TRIAL_FRAMES, _MAX_CHECKED_CHUNKS = 8, 8
_PATTERN_GAIN = 0.98  # A pattern must leave less than this share of the frames' detail,
_PATTERN_DECADES = 2  # or take away a cluster that is rare by so many powers of ten.


def _channels_and_rates(
    options: Options, scales: tuple[Scale, ...]
) -> tuple[list[MassChannel], list[RateTable]]:
    channels, rates = [], []
    for scale, dark in itertools.product(scales, options.polarities):
        channels.append(scale.channel(dark))
        rates.append(RateTable.built_in(channels[-1], scale.share / len(options.polarities)))
    return channels, rates


def for_real_images(options: Options, pattern: SubtractPattern | None = None) -> AdaptiveTest:
    """Judge by the table for white noise, so that a new shape needs no simulation."""
    channels, rates = _channels_and_rates(options, SCALES)
    return AdaptiveTest(
        lattice=options.lattice,
        steps=tuple(adaptive_steps(pattern)),
        rule=options.rule(channels, rates),
        drift=None,
        method=ADAPTIVE,
        approximate=True,
    )


def _detail(images: Array) -> float:
    """Return the mean size of the differences between pixels two apart."""
    with np.errstate(invalid="ignore", over="ignore"):
        down, across = images[:, 2:] - images[:, :-2], images[..., 2:] - images[..., :-2]
    sizes = np.abs(np.concatenate([down.ravel(), across.ravel()]))
    sizes = sizes[np.isfinite(sizes)]
    return float((sizes / max(1, len(sizes))).sum())


class _Statistic(NamedTuple):
    """What an image is ranked by: how often white noise has a cluster like its rarest."""

    channels: list[MassChannel]
    rates: list[RateTable]
    engine: Engine

    def of(self, batch: Prepared) -> Array:
        def rarity(number: int, black: BlackPixels) -> Array:
            mass = self.channels[number].largest(black, self.engine).measure
            return self.rates[number].log_expected(mass, black)

        return np.min(for_each_channel(batch, self.channels, self.engine, rarity), axis=0)


def _shared_pattern(frames: Batch, count: int, statistic: _Statistic) -> SubtractPattern | None:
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
        statistic.of(prepare(others, adaptive_steps(one), statistic.engine))
        for one in (None, pattern)
    )
    return pattern if (before < np.minimum(after, 0) - _PATTERN_DECADES).all() else None


def adaptive_from_empty_frames(options: Options, frames: Batch) -> AdaptiveTest:
    """Rank each image's rarest cluster among those of the user's empty images."""
    channels, rates = _channels_and_rates(options, CALIBRATED_SCALES)
    engine = Engine.choose(options.backend, frames.images, options.lattice.connectivity).on_host()
    frames = engine.take(frames)
    statistic = _Statistic(channels, rates, engine)
    needed = trials_needed(options.alpha, channels=1)
    for_pattern = pattern_frames(options, frames, needed)
    pattern = _shared_pattern(frames, for_pattern, statistic)
    samples = frames if pattern is None else frames.part(slice(for_pattern, None))
    if len(samples.images) < needed:
        misfit.warn(
            f"there are too few empty images ({len(frames.images):,}) to calibrate the adaptive "
            f"test at alpha={options.alpha:g}, so it keeps its own table, which does not know your "
            f"texture; give at least {needed + MIN_PATTERN_FRAMES:,}"
        )
        return for_real_images(options, pattern)
    steps = adaptive_steps(pattern)
    rarest = []
    residuals = list[tuple[Batch, Batch]]()
    for chunk in chunks_of(samples):
        batch = prepare(chunk, steps, engine)
        rarest.append(statistic.of(batch))
        if pattern and len(residuals) < _MAX_CHECKED_CHUNKS:
            residuals.append((chunk, batch.residual_batch))
    check = None
    if pattern:  # Only a scene that is subtracted can drift: the rest is fitted in each image.
        check = DriftCheck.fitted(
            residuals, pattern.pattern, options.polarities, spots=False, engine=engine
        )
    empties = np.sort(np.concatenate(rarest))
    return AdaptiveTest(
        lattice=options.lattice,
        steps=tuple(steps),
        rule=options.rule(channels, [SampleTable(table, empties) for table in rates]),
        drift=check and check.of_gain_alone(),
        method=EMPTY_FRAMES,
    )
