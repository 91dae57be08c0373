"""Notice when most of the view has become something else."""

import numpy as np

from ..._support.arrays import Array
from .lighting import robust_sigma

_NEW_SCENE_SECONDS = 1.0


class View:
    def __init__(self, sample: Array, contrast: float) -> None:
        self.last_values = sample
        self.contrast = contrast
        self.strange_since: float | None = None
        self.lost = False  # The scene has changed for good, and must be learnt anew.

    def is_strange(
        self, values: Array, seen: Array, scatter: float, usual: float, time: float
    ) -> bool:
        """Tell whether the background no longer explains the frame, and note if it stays so."""
        strange = scatter > max(3 * usual, 0.5 * self.contrast, 0.4 * robust_sigma(seen))
        if not strange:
            self.strange_since = None
        elif self.strange_since is None or self._movement(values) > scatter / 2:
            self.strange_since = time
        else:
            self.lost = time - self.strange_since >= _NEW_SCENE_SECONDS
        self.last_values = values
        return bool(strange)

    def _movement(self, values: Array) -> float:
        return robust_sigma(np.nan_to_num(values - self.last_values))
