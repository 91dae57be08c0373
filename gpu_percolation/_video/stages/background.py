"""Keep what the camera is known to see, beside its frames."""

import numpy as np

from ..._labelling.engine import Engine
from ..._support.arrays import Array, namespace, to_device_of
from .comparing import Comparison, Residual, compare
from .learning import ROW_STEP, BackgroundUpdate, learn
from .lighting import Light
from .scene import BackgroundModel, Scale, cell_grid


class Background:
    """Keeps a scene where the frames lie, with its last comparison."""

    def __init__(self, model: BackgroundModel, scale: Scale, like: Array, engine: Engine) -> None:
        xp = namespace(like)
        cells = (2, *cell_grid(like.shape))
        self.model = model.copied_to_device_of(like)
        self.scale = scale
        self.compared = Comparison(
            change_mask=xp.empty(like.shape, np.uint8),
            excess=xp.empty(cells, np.float32),
            errors=xp.empty(cells, np.int32),
        )
        self.updates = 0
        self._compare = compare.on(engine.backend_for(like))
        self._learn = learn.on(engine.backend_for(like))

    def compare(self, frame: Array, light: Array, residual: Residual | None) -> None:
        self._compare(frame, self.model, light, self.scale, self.compared, residual)

    def learn(self, frame: Array, light: Array, rate: float, boxes: Array) -> None:
        self.updates += 1
        update = BackgroundUpdate(self.updates % ROW_STEP, rate, boxes)
        self._learn(frame, self.model, light, self.scale, self.compared, update)

    def absorb(self, frame: Array, light: Light, where: Array) -> None:
        """Take the frame's own values as the background, wherever a host mask is true."""
        xp = namespace(frame)
        values = (frame.astype(np.float32) - np.float32(light.offset)) / np.float32(light.gain)
        xp.copyto(
            self.model.background, values, where=to_device_of(where, frame) & xp.isfinite(values)
        )
