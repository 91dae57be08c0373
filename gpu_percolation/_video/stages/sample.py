"""The few thousand pixels from which a frame's lighting is judged."""

import math

import numpy as np

from ..._backends.protocol import Scene
from ..._support.arrays import Array, beside, to_host
from .warm_up import NO_LIMIT

_SAMPLE = 4096


def sample_points(shape: tuple[int, ...], exclude: Array | None) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    usable = math.prod(shape) if exclude is None else np.flatnonzero(~exclude)
    y, x = np.divmod(np.sort(rng.choice(usable, _SAMPLE)), shape[1])
    return y, x


class Sample:
    def __init__(self, y: Array, x: Array, like: Array) -> None:
        around = [(y, x), (y, x - 1), (y, x + 1), (y - 1, x), (y + 1, x)]
        points = [np.ravel_multi_index(point, like.shape, mode="wrap") for point in around]
        self.points = beside(np.array(points), like)

    def of(self, image: Array, rows: int | slice = 0) -> Array:
        return to_host(image.reshape(-1)[self.points[rows]]).astype(np.float64)

    def refresh(self, scene: Scene, least_spread: float) -> None:
        """Read what changes slowly: the points' neighbours and spreads."""
        self.neighbours = self.of(scene.background, slice(1, None)).mean(axis=0)
        spreads = self.of(scene.spread)
        self.known = spreads < NO_LIMIT / 2
        lowest, self.usual = np.quantile(spreads, [0.02, 0.5])
        # Saturated or frozen parts have no noise, so the residual would not be alike everywhere.
        self.noisy_everywhere = lowest > max(0.1 * self.usual, 1.5 * least_spread)
