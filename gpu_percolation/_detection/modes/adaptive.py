"""The test for real images, which fits each image's own background and noise."""

import numpy as np

from ..._backends import Batch
from ..._clusters.stack import Engine
from ..._noise.pixels import as_floats
from ..._steps import (
    EvenMosaic,
    FindGaps,
    FitBackground,
    NormalScores,
    SplitTies,
    Step,
    SubtractPattern,
    Whiten,
)
from ..._support import misfit
from ..mass import MassChannel
from ..mass_nulls import RateTable, SampleTable
from ..nulls import trials_needed
from ..options import Options
from ..outlines import half_height_outlines
from ..pipeline import Pipeline, largest_measures
from ..texture import TextureCheck
from .empty_frames import EMPTY_FRAMES, LEAST_PATTERN_FRAMES, chunks_of, pattern_frames

ADAPTIVE = "adaptive"
# (width of the smoothing, threshold): for spots, for thin or ragged shapes, and for wide ones.
SCALES = ((1.0, 2.5), (2.0, 1.5), (4.0, 2.0))
_TRIAL_FRAMES = 8
_PATTERN_GAIN = 0.98  # A pattern must leave less than this share of the frames' detail.


def adaptive_steps(pattern: SubtractPattern | None = None) -> list[Step]:
    """Gaps are found first, because taking a pattern away would make them vary."""
    steps: list[Step] = [FindGaps()] if pattern is None else [FindGaps(), pattern]
    return [*steps, SplitTies(), EvenMosaic(), FitBackground(), Whiten(), NormalScores()]


def _channels(options: Options) -> list[MassChannel]:
    return [MassChannel(dark, level, width) for width, level in SCALES for dark in options.darkness]


def for_real_images(options: Options, pattern: SubtractPattern | None = None) -> Pipeline:
    """Judge by the table for white noise, so that a new shape needs no simulation."""
    channels = _channels(options)
    return options.pipeline(
        adaptive_steps(pattern),
        channels,
        [RateTable.built_in(channel, len(channels)) for channel in channels],
        method=ADAPTIVE,
        check=TextureCheck(),
        outlines=half_height_outlines,
        approximate=True,
    )


def _detail(images: np.ndarray) -> float:
    """Return the mean size of the differences between pixels two apart."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(
            np.r_[
                (images[:, 2:] - images[:, :-2]).ravel(),
                (images[..., 2:] - images[..., :-2]).ravel(),
            ]
        )
    sizes = sizes[np.isfinite(sizes)]
    return float(sizes.mean()) if len(sizes) else 0.0


def _shared_pattern(frames: Batch, count: int) -> SubtractPattern | None:
    """Return the median of the first frames if the next ones show it too. Textures do not."""
    if not count:
        return None
    pattern = SubtractPattern.median_of(frames.part(slice(count)))
    others = as_floats(frames.part(slice(count, count + _TRIAL_FRAMES)).on_host())
    with np.errstate(invalid="ignore"):
        helps = _detail(others - pattern.pattern) < _PATTERN_GAIN * _detail(others)
    return pattern if helps else None


def adaptive_from_empty_frames(options: Options, frames: Batch) -> Pipeline:
    """Rank each image's masses among those of the user's empty images."""
    channels = _channels(options)
    count, needed = len(frames.images), trials_needed(options.alpha, len(channels))
    for_pattern = pattern_frames(options, frames, needed)
    pattern = _shared_pattern(frames, for_pattern)
    samples = frames if pattern is None else frames.part(slice(for_pattern, None))
    if len(samples.images) < needed:
        misfit.warn(
            f"{count:,} empty images are too few to calibrate the adaptive test at "
            f"alpha={options.alpha:g}, so it keeps its own table, which does not know your "
            f"texture; give at least {needed + LEAST_PATTERN_FRAMES:,}"
        )
        return for_real_images(options, pattern)
    steps = adaptive_steps(pattern)
    engine = Engine.choose(options.backend, frames.images, options.lattice.connectivity)
    masses = [largest_measures(chunk, steps, channels, engine) for chunk in chunks_of(samples)]
    return options.pipeline(
        steps,
        channels,
        SampleTable.jointly(np.concatenate(masses)),
        method=EMPTY_FRAMES,
        check=None,
        outlines=half_height_outlines,
    )
