"""Decide which changes that have stopped moving belong to the background after all.

An object has an outline in the frame. Its ghost, the place that it has left, has one only in the
background. A patch of light has neither, but keeps the background's texture.
"""

from typing import NamedTuple

import numpy as np

from ..._support.arithmetic import ceil_div
from ..._support.arrays import Array, to_host
from .background import Background
from .comparing import CHANGED
from .lighting import Light
from .scene import cell_side

_PROMPT_SECONDS, _USUAL_SECONDS = 0.2, 0.5  # between reviews. Most changes of light are brief.
_SIDE = 320  # Reviews look at about this many pixels along the longer side.
_STILL_SHARE = 0.02  # of a region's pixels may move in a region that is still
_SAME_TEXTURE = 0.85  # the correlation of the slopes in the frame and in the background
_SOFT = 0.1  # of the limit's square. A rim that adds less slope than this is no outline.
_GHOSTLY = 3  # times as much outline is lost as gained


class Absorbed(NamedTuple):
    """Host masks of the frame."""

    pixels: Array
    ghosts: Array  # those among them that are ghosts, and well above the limit


class _Regions:
    """Changed pixels, grouped with their near neighbours. Region 0 is the rest."""

    def __init__(self, changed: Array) -> None:
        from scipy import ndimage

        self.labels, self.count = ndimage.label(ndimage.maximum_filter(changed, 5))
        self.rim = (self.labels > 0) & ~ndimage.minimum_filter(changed, 3)
        self.inside = changed & ~self.rim

    def total(self, values: Array, where: Array) -> Array:
        return np.bincount(self.labels[where], np.nan_to_num(values[where]), self.count + 1)

    def mean(self, values: Array, where: Array) -> Array:
        return self.total(values, where) / np.maximum(1, self.total(where, where))


def _slopes(image: Array) -> Array:
    padded = np.pad(image, 1, mode="edge")
    return np.stack([padded[2:, 1:-1] - padded[:-2, 1:-1], padded[1:-1, 2:] - padded[1:-1, :-2]])


def _kinds(regions: _Regions, frame: Array, expected: Array, limit: float) -> tuple[Array, Array]:
    """Tell which regions look like ghosts, and which like patches of light."""
    now, before = _slopes(frame), _slopes(expected)
    edge_now, edge_before = np.hypot(*now), np.hypot(*before)
    # Texture counts for neither side: only the part of an edge that the other image lacks.
    gained = regions.mean(np.maximum(edge_now - edge_before, 0) ** 2, regions.rim)
    lost = regions.mean(np.maximum(edge_before - edge_now, 0) ** 2, regions.rim)
    shared, own_now, own_before = (
        regions.total(product, regions.inside)
        for product in ((now * before).sum(axis=0), edge_now**2, edge_before**2)
    )
    textured = shared > _SAME_TEXTURE * np.sqrt(own_now * own_before)
    return lost > _GHOSTLY * gained, textured & (gained < _SOFT * limit**2)


class Stillness:
    """Reviews what has changed twice a second, on the host, for as long as anything is large."""

    def __init__(self, absorb_after: float) -> None:
        self.absorb_after = absorb_after
        self.last: Array | None = None
        self.time = 0.0
        self.prompt_reviews = 0
        self.still_for = np.zeros(0)  # seconds, for each pixel that is looked at

    def forget(self) -> None:
        self.last = None

    def hurry(self) -> None:
        """Something has left, so what remains may be its ghost."""
        self.prompt_reviews = 2

    def review(
        self, pixels: Array, background: Background, light: Light, time: float
    ) -> Absorbed | None:
        """Say what the background should take from this frame, if anything."""
        from scipy import ndimage

        elapsed = time - self.time
        interval = _PROMPT_SECONDS if self.prompt_reviews else _USUAL_SECONDS
        if self.last is not None and 0 <= elapsed < interval:
            return None
        height, width = pixels.shape
        step = ceil_div(max(height, width), _SIDE)
        last = self.last
        self.last = frame = to_host(pixels[::step, ::step]).astype(np.float32)
        self.time = time
        self.prompt_reviews = 1 if last is None else max(0, self.prompt_reviews - 1)
        if last is None:
            self.still_for = np.zeros(frame.shape)
            return None
        changed = to_host(background.compared.marks[::step, ::step]) >= CHANGED
        expected = to_host(background.scene.background[::step, ::step]) * light.gain + light.offset
        rows, columns = (np.arange(0, n, step) // cell_side(pixels.shape) for n in pixels.shape)
        restless = to_host(background.scene.envelope).max(axis=0)[np.ix_(rows, columns)]
        limit = 1.5 * light.contrast
        with np.errstate(invalid="ignore"):
            # An envelope hides parts of an object, and the edges of the rest are not its outline.
            differs = ndimage.binary_opening(np.abs(frame - expected) > limit, np.ones((3, 3)))
            regions = _Regions(changed | differs)
            # Leaves that move where an object was do not keep its ghost alive.
            moving = np.abs(frame - last) > np.maximum(limit, restless)
            ghost, lit = _kinds(regions, frame, expected, limit)
            strong = regions.mean(np.abs(frame - expected), changed) > 2 * limit
        still = regions.mean(moving, changed) <= _STILL_SHARE
        still &= regions.total(changed, changed) > 0
        # Each pixel has its own clock, so nothing that moves nearby can hold it back.
        self.still_for = np.where(changed & ~moving, self.still_for + max(0, elapsed), 0)
        overdue = changed & (self.still_for >= self.absorb_after)
        ripe = regions.mean(overdue, changed) >= 0.5
        absorbed = (still & (ghost | lit | ripe))[regions.labels]
        absorbed |= ndimage.maximum_filter(overdue, 3)
        if not absorbed.any():
            return None
        masks = np.stack([absorbed, (still & ghost & strong)[regions.labels]])
        return Absorbed(*masks.repeat(step, axis=1).repeat(step, axis=2)[:, :height, :width])
