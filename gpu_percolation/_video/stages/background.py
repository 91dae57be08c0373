"""Keep what the camera is known to see, beside its frames."""

import numpy as np

from ..._labelling.engine import Engine
from ..._support.arrays import Array, beside, namespace
from .comparing import Comparison, Residual, compare
from .learning import ROW_STEP, Lesson, learn
from .lighting import Light
from .scene import Scale, Scene, cell_grid


class Background:
    """Keeps a scene where the frames lie, with its last comparison."""

    def __init__(self, scene: Scene, scale: Scale, like: Array, engine: Engine) -> None:
        xp = namespace(like)
        cells = (2, *cell_grid(like.shape))
        self.scene = scene.copied_beside(like)
        self.scale = scale
        self.compared = Comparison(
            marks=xp.empty(like.shape, np.uint8),
            excess=xp.empty(cells, np.float32),
            errors=xp.empty(cells, np.int32),
        )
        self.lessons = 0
        self._compare = compare.on(engine.backend_for(like))
        self._learn = learn.on(engine.backend_for(like))

    def compare(self, frame: Array, light: Array, residual: Residual | None) -> None:
        self._compare(frame, self.scene, light, self.scale, self.compared, residual)

    def learn(self, frame: Array, light: Array, rate: float, boxes: Array) -> None:
        self.lessons += 1
        lesson = Lesson(self.lessons % ROW_STEP, rate, boxes)
        self._learn(frame, self.scene, light, self.scale, self.compared, lesson)

    def absorb(self, frame: Array, light: Light, where: Array) -> None:
        """Take the frame's own values as the background, wherever a host mask is true."""
        xp = namespace(frame)
        values = (frame.astype(np.float32) - np.float32(light.offset)) / np.float32(light.gain)
        xp.copyto(self.scene.background, values, where=beside(where, frame) & xp.isfinite(values))
