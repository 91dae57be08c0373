"""Notice when pixels that had no value during the warm-up get one, so that they are watched too."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support.arrays import to_device_of, to_host
from .scene import UNWATCHED
from .warm_up import FRAMES, Start

_MAX_POINTS = 256
_FILLED_SHARE = 0.1  # Dead pixels stay dead, and may be most of those without a value.


class Gaps:
    def __init__(self, start: Start, like: NDArray[Any]) -> None:
        unknown = start.model.sigma >= UNWATCHED
        points = np.flatnonzero(unknown if start.exclude is None else unknown & ~start.exclude)
        # A few that flicker are not worth a new warm-up.
        points = (
            points[:: 1 + len(points) // _MAX_POINTS]
            if len(points) > like.size // 1000
            else points[:0]
        )
        self.points = to_device_of(points, like)
        self.frames = 0
        self.have_filled = False

    def look(self, frame: NDArray[Any]) -> None:
        self.frames += 1
        if self.points.size and self.frames % FRAMES == 1:
            self.have_filled = np.isfinite(to_host(frame.take(self.points))).mean() > _FILLED_SHARE
