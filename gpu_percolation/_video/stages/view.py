"""Notice when the whole view has become something else, and tell a switch of light from a thing."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support.arithmetic import ceil_div
from ..._support.arrays import Array, Floats, to_host
from .clusters import Cluster
from .lighting import PARTS, Light, robust_sigma

_REST_SECONDS = 1.0  # for which a strange view must stand still before it is learnt
_LONGEST_INTERVAL = 0.5  # seconds. Between frames further apart, anything can arrive at once.
_BLANK_SECONDS = 0.25  # A camera is blinded for a moment while its filter moves.
SETTLING_SECONDS = 0.4  # for the exposure, after a change of light
_WIDESPREAD = 0.25  # of the view. A sudden change of so much may be a switch of light,
_MANY = 8  # and so may one that makes so many large clusters.
_SIDE = 160  # Layouts are compared at about this many pixels along the longer side.
_SAME_LAYOUT = 0.2  # the correlation of slopes in a typical part. Unrelated views give under 0.1.


def shrunk(image: NDArray[Any], max_blocks: int = _SIDE) -> Array:
    """Return the means of a host image's blocks."""
    step = min(ceil_div(max(image.shape), max_blocks), *image.shape)
    down, across = (side // step for side in image.shape)
    cropped = np.nan_to_num(image[: down * step, : across * step], posinf=0, neginf=0)
    return cropped.reshape(down, step, across, step).mean(axis=(1, 3), dtype=np.float64)


def same_layout(one: NDArray[Any], other: Floats) -> bool:
    """Tell whether two host images have their edges in the same places, however those are lit."""
    slopes = np.array([np.gradient(np.pad(shrunk(image), 1, "edge")) for image in (one, other)])
    correlations = []
    for band in np.array_split(slopes, 4, axis=2):
        for first, second in np.array_split(band, 4, axis=3):
            strength = math.sqrt((first**2).sum() * (second**2).sum())
            correlations += [abs((first * second).sum()) / strength] if strength else []
    return bool(correlations and np.median(correlations) >= _SAME_LAYOUT)


class View:
    """A thing that fills the view comes in from an edge, or hides the scene's own layout.

    A lamp, or a camera's switch to infrared, changes every part at once and keeps the layout.
    """

    def __init__(self, watched: int) -> None:
        self.watched = watched  # pixels
        self.relit_at = -math.inf  # when the light last changed in a way that the fit could follow
        self.last_time = -math.inf
        self.last_empty = -math.inf
        self.cut_at = -math.inf  # when an empty view last changed everywhere at once
        self.resting_since: float | None = None
        self.switched = False  # The light has changed, and the scene must be learnt anew.
        self.relit = False  # It has just changed, but the fit explains most of the view.
        self.blinded = False  # The frame is blank, and it is too soon to say why.
        self.lost = False  # Something has changed the scene for good.

    def look(
        self,
        frame: NDArray[Any],
        background: Floats,
        light: Light,
        large: list[Cluster],
        time: float,
    ) -> None:
        """Take a frame with its clusters that meet the size floor."""
        was_empty = self.last_empty == self.last_time
        follows_closely = 0 <= time - self.last_time <= _LONGEST_INTERVAL
        if light.steady_parts <= PARTS // 4 and was_empty and follows_closely:
            self.cut_at = time
        self.last_time = time
        if not large:
            self.last_empty = time
        self.blinded = not light.usual  # No pixel has a value.
        if large and 0 <= time - self.cut_at <= _BLANK_SECONDS:
            area = sum(one.size for one in large) / self.watched
            if light.strange or area >= _WIDESPREAD or len(large) >= _MANY:
                seen = to_host(frame)
                self.switched = same_layout(seen, to_host(background))
                self.blinded |= robust_sigma(shrunk(seen).ravel()) < light.contrast / 4
            else:
                self.relit_at = self.cut_at
        self.relit = (
            bool(large) and 0 <= time - self.relit_at <= SETTLING_SECONDS and not light.strange
        )
        if not light.strange:
            self.resting_since = None
        elif self.resting_since is None or light.movement > light.scatter / 2:
            self.resting_since = time
        else:
            self.lost = time - self.resting_since >= _REST_SECONDS
