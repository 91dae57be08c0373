"""Decide which changes that have stopped moving belong to the background after all.

An object has an outline in the frame. The place that an object has left has one only in the
background, and a patch of light has neither but keeps the background's texture.
"""

import numpy as np

from ..._backends.protocol import Exposure
from ..._support.arrays import Array, to_host
from .background import Background

_REVIEW_SECONDS = 0.5
_SIDE = 320  # Reviews look at about this many pixels along the longer side.
_STILL_SHARE = 0.02  # of a region's pixels may move in a region that is still


def step_for(shape: tuple[int, ...]) -> int:
    return -(-max(shape) // _SIDE)


def _slopes(image: Array) -> Array:
    padded = np.pad(image, 1, mode="edge")
    return np.stack([padded[2:, 1:-1] - padded[:-2, 1:-1], padded[1:-1, 2:] - padded[1:-1, :-2]])


class Review:
    """Remembers the last reviewed frame, and since when each place has been changed but still."""

    def __init__(self, frame: Array, time: float) -> None:
        self.frame, self.time, self.still_since = frame, time, np.full(frame.shape, time)

    def absorbed(
        self,
        frame: Array,
        expected: Array,
        changed: Array,
        limit: float,
        time: float,
        absorb_after: float,
    ) -> Array:
        """Return where the background should take the frame's values. All images are subsampled."""
        from scipy import ndimage

        moving = np.abs(frame - self.frame) > limit
        self.frame, self.time = frame, time
        regions, count = ndimage.label(ndimage.maximum_filter(changed, 5))
        rim = (regions > 0) & ~ndimage.minimum_filter(changed, 3)
        inside = changed & ~rim

        def total(values: Array, where: Array) -> Array:
            return np.bincount(regions[where], np.nan_to_num(values[where]), count + 1)

        still = total(moving, changed) <= _STILL_SHARE * total(changed, changed)
        self.still_since[~(still[regions] & changed)] = time
        waited = total(time - self.still_since, changed) / np.maximum(1, total(changed, changed))
        now, before = _slopes(frame), _slopes(expected)
        edge_now, edge_before = np.hypot(*now), np.hypot(*before)
        # Texture counts for neither side: only the part of an edge that the other image lacks.
        gained = total(np.maximum(edge_now - edge_before, 0) ** 2, rim)
        lost = total(np.maximum(edge_before - edge_now, 0) ** 2, rim)
        shared = total((now * before).sum(axis=0), inside)
        textured = shared > 0.85 * np.sqrt(
            total(edge_now**2, inside) * total(edge_before**2, inside)
        )
        soft = gained < 0.1 * limit**2 * total(rim, rim)
        verdict = still & ((lost > 3 * gained) | (textured & soft) | (waited >= absorb_after))
        verdict[0] = False
        return verdict[regions]


class Stillness:
    """Reviews what has changed twice a second, for as long as something is detected."""

    def __init__(self, absorb_after: float) -> None:
        self.absorb_after = absorb_after
        self.review: Review | None = None

    def forget(self) -> None:
        self.review = None

    def absorb(
        self, pixels: Array, background: Background, exposure: Exposure, time: float
    ) -> None:
        if self.review and 0 <= time - self.review.time < _REVIEW_SECONDS:
            return
        step = step_for(pixels.shape)
        images = (pixels, background.scene.background, background.changed)
        frame, known, changed = (to_host(image[::step, ::step]) for image in images)
        frame = frame.astype(np.float32)
        if self.review is None:
            self.review = Review(frame, time)
            return
        expected = known * exposure.gain + exposure.offset
        limit = 1.5 * exposure.least_contrast
        absorbed = self.review.absorbed(frame, expected, changed, limit, time, self.absorb_after)
        if absorbed.any() and exposure.gain > 0.1:
            where = absorbed.repeat(step, axis=0).repeat(step, axis=1)
            background.absorb(pixels, exposure, where[: pixels.shape[0], : pixels.shape[1]])
