"""The percolation test on a frame's residual, for as long as that looks like independent noise."""

import numpy as np

from ..._backends import Batch
from ..._clusters.engine import Engine
from ..._detection import Detector
from ..._detection.model_check import is_independent_noise
from ..._support import archive
from ..._support.arrays import Array, namespace, to_host

_LOOK_EVERY = 25  # frames
_SETTLING_FRAMES = 150  # after a change of gain, whose error is printed on the background
_SIGNIFICANT_GAIN = 4.5
_LEAST_PIXELS = 48 * 48  # Fewer cannot show whether they are correlated.


class FaintTest:
    def __init__(
        self,
        like: Array,
        exclude: Array | None,
        alpha: float,
        min_size: int | None,
        engine: Engine,
        cache: archive.PathLike | None,
    ) -> None:
        self.residual = namespace(like).empty(like.shape, np.float32)
        self.exclude, self.alpha, self.min_size = exclude, alpha, min_size or 0
        self.engine, self.cache = engine, cache
        self.detector: Detector | None = None
        self.active, self.doubts, self.until_look = False, 0, 0
        self.since: float | None = None  # when the present detection began

    @property
    def due(self) -> bool:
        return self.until_look <= 0

    def note(self, gain_significance: float, noisy_everywhere: bool) -> None:
        """Take what the frame's lighting and the scene's spreads say about stationarity."""
        if gain_significance > _SIGNIFICANT_GAIN:
            self.active, self.until_look = False, _SETTLING_FRAMES
        elif not noisy_everywhere or self.residual.size < _LEAST_PIXELS:
            self.active, self.until_look = False, max(self.until_look, _LOOK_EVERY)

    def wanted_residual(self) -> Array | None:
        return self.residual if self.active or self.due else None

    def _look(self) -> None:
        mask = None if self.exclude is None else self.exclude[None]
        fits = is_independent_noise(Batch(self.residual[None], exclude=mask), self.engine)
        # A look can fail by chance, so look again at once before believing it.
        self.doubts = 0 if fits else self.doubts + 1
        self.active = fits or (self.active and self.doubts < 3)
        self.until_look = 1 if 0 < self.doubts < 3 else _LOOK_EVERY

    def judge(self) -> tuple[bool, int] | None:
        """Return the decision and the size for the residual, or None if the test does not apply."""
        if self.due:
            self._look()
        self.until_look -= 1
        if not self.active:
            return None
        self.detector = self.detector or Detector(
            self.residual.shape,
            alpha=self.alpha,
            polarity="either",
            check=False,
            connectivity=self.engine.connectivity,
            exclude=self.exclude,
            backend=self.engine.name,
            cache=self.cache,
        )
        result = self.detector.detect(self.residual)
        return bool(result.detected) and int(result.size) >= self.min_size, int(result.size)

    def has_lasted(self, time: float, seconds: float) -> bool:
        self.since = time if self.since is None else self.since
        return time - self.since >= seconds

    def found(self) -> Array:
        assert self.detector
        return to_host(self.detector.label(self.residual)) > 0
