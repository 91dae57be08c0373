"""What the camera is known to see: compare a frame with it, and learn from the frame."""

import numpy as np

from ... import _backends
from ..._backends.protocol import Exposure, Lesson, Scene
from ..._clusters.engine import Engine
from ..._support.arrays import Array, beside, namespace

_CONTRAST_OF_SCENE, _CONTRAST_OF_WHITE = 1 / 16, 1 / 24  # What codecs do to a pixel.
_ROW_STEP = 4  # Each frame teaches every fourth row.


class Background:
    """Starts from a scene on the host, and keeps it where `like` lies."""

    def __init__(
        self, scene: Scene, sample: Array, white: float, like: Array, engine: Engine
    ) -> None:
        self.backend = _backends.load(engine.name)
        span = float(np.ptp(np.quantile(sample, [0.01, 0.99])))
        self.step = 0.0 if like.dtype.kind == "f" else 1.0  # of the pixels' quantisation
        self.contrast = max(
            _CONTRAST_OF_SCENE * span,
            _CONTRAST_OF_WHITE * white,
            1e-3 * abs(sample).max(),
            self.step,
        )
        self.least_spread = max(0.3 * self.step, 1e-4 * self.contrast, 1e-30)
        np.maximum(scene.spread, self.least_spread, out=scene.spread)
        self.scene = Scene(beside(scene.background, like), beside(scene.spread, like))
        self.changed = namespace(like).empty(like.shape, bool)
        self.frames = 0

    def compare(self, pixels: Array, exposure: Exposure, residual: Array | None) -> None:
        self.frames += 1
        salt = self.frames * 0x632BE5AB % 2**32
        self.backend.compare(pixels, self.scene, exposure, salt, self.changed, residual)

    def learn(self, pixels: Array, exposure: Exposure, rate: float, beside_object: bool) -> None:
        """Beside an object the scene still drifts, so pixels that clearly show it keep learning."""
        lesson = Lesson(
            first_row=self.frames % _ROW_STEP,
            row_step=_ROW_STEP,
            background_rate=rate / 2 if beside_object else rate,
            spread_rate=0 if beside_object else rate,
            reach=0.5 if beside_object else 1e6,
            least_spread=self.least_spread,
        )
        self.backend.learn(pixels, self.scene, exposure, lesson)

    def absorb(self, pixels: Array, exposure: Exposure, where: Array) -> None:
        xp = namespace(pixels)
        values = ((pixels.astype(np.float32) - exposure.offset) / exposure.gain).astype(np.float32)
        xp.copyto(self.scene.background, values, where=beside(where, pixels) & xp.isfinite(values))
