"""How both tests share out the user's empty images between a fixed pattern and a null table."""

import math

import numpy as np

from .._labelling.stack import CHUNK_PIXELS
from .._numerics.pixels import as_floats
from .._runtime.batch import Batch
from .._support import threads
from .options import Options

EMPTY_FRAMES = "empty frames"
MIN_PATTERN_FRAMES = 4  # The median of fewer is about as noisy as a frame.
_MAX_PATTERN_FRAMES = 100  # Their median adds under 1% to the noise's σ.
_PATTERN_Z_LIMIT = 4.0  # standard errors, by which two halves of the frames must be correlated


def trials_needed(alpha: float, channels: int) -> int:
    """Return how many empty images joint tables need to reach alpha, if none tie."""
    return math.ceil((1 if channels == 1 else channels + 1) / alpha - 1e-9) - 1


def chunks_of(frames: Batch) -> list[Batch]:
    """Cut frames into batches that are small enough for the steps' temporary arrays."""
    spans = threads.spans(len(frames.images), CHUNK_PIXELS // frames.images[0].size)
    return [frames.part(span) for span in spans]


def _share_a_pattern(frames: Batch) -> bool:
    """Tell whether the means of the even and of the odd frames are correlated."""
    with np.errstate(all="ignore"):
        halves = [as_floats(frames.part(slice(n, None, 2)).on_host()).mean(axis=0) for n in (0, 1)]
        even, odd = (half[np.isfinite(halves[0] + halves[1])] for half in halves)
        return len(even) > 1 and np.corrcoef(even, odd)[0, 1] * len(even) ** 0.5 > _PATTERN_Z_LIMIT


def pattern_frames(options: Options, frames: Batch, needed: int) -> int:
    """Return how many of the frames to spend on the fixed pattern.

    The null distribution keeps the `needed` frames, unless a pattern would then stay in the images.
    """
    count = len(frames.images)
    chosen = min(count // 3, _MAX_PATTERN_FRAMES)
    spare = count - needed
    if options.threshold is not None:
        return 0
    if chosen < MIN_PATTERN_FRAMES:  # So few make a noisy pattern, which only a real one repays.
        return count // 2 if count > 1 and _share_a_pattern(frames) else 0
    if spare >= MIN_PATTERN_FRAMES:
        return min(chosen, spare)
    return chosen if spare < 0 or _share_a_pattern(frames) else 0
