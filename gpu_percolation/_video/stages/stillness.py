"""Decide which changes that have stopped moving belong to the background after all.

An object has an outline in the frame. Its ghost, the place that it has left, has one only in the
background. A patch of light has neither, but keeps the background's texture.
"""

from typing import NamedTuple

import numpy as np

from ..._support.arithmetic import ceil_div
from ..._support.arrays import Array, to_host
from ..frames import Box
from .background import Background
from .comparing import CHANGED
from .lighting import Light
from .objects import Visit
from .scene import cell_side

_PROMPT_SECONDS, _USUAL_SECONDS = 0.2, 0.5  # between reviews. Most changes of light are brief.
_SIDE = 320  # Reviews look at about this many pixels along the longer side.
_STILL_SHARE = 0.02  # of a region's pixels may move in a region that is still
_SAME_TEXTURE = 0.85  # the correlation of the slopes in the frame and in the background
_SOFT = 0.1  # of the limit's square. A rim that adds less slope than this is no outline.
_GHOSTLY = 2  # times as strong is a ghost's outline in the background as in the frame
_NEW = 3  # times as strong is a thing's in the frame, even if the light has changed
_OUTLINE_WINDOW = 7  # pixels a side
_MIN_SIDE = 0.2  # the share of them that must lie on each side of an outline


class Absorbed(NamedTuple):
    """Host masks of the frame."""

    pixels: Array
    ghosts: Array  # those among them where the ground has come back


class _Regions:
    """Changed pixels, grouped with their near neighbours. Region 0 is the rest."""

    def __init__(self, changed: Array) -> None:
        from scipy import ndimage

        self.labels, self.count = ndimage.label(ndimage.maximum_filter(changed, 5))
        self.changed = changed
        self.rim = (self.labels > 0) & ~ndimage.minimum_filter(changed, 3)
        self.inside = changed & ~self.rim

    def total(self, values: Array, where: Array) -> Array:
        return np.bincount(self.labels[where], np.nan_to_num(values[where]), self.count + 1)

    def mean(self, values: Array, where: Array) -> Array:
        return self.total(values, where) / np.maximum(1, self.total(where, where))


def _step_for(shape: tuple[int, ...]) -> int:
    return int(ceil_div(max(shape), _SIDE))


def _slopes(image: Array) -> Array:
    padded = np.pad(image, 1, mode="edge")
    return np.stack([padded[2:, 1:-1] - padded[:-2, 1:-1], padded[1:-1, 2:] - padded[1:-1, :-2]])


class _Outlines(NamedTuple):
    """For each region, the mean step between its inside and the ground around it."""

    now: Array
    before: Array


def _outlines(regions: _Regions, frame: Array, expected: Array) -> _Outlines:
    """Compare local means, since slopes would take a texture that is hidden for an outline."""
    from scipy import ndimage

    def local_mean(image: Array) -> Array:
        return ndimage.uniform_filter(image.astype(np.float32), _OUTLINE_WINDOW)

    known = np.isfinite(frame)
    sides = regions.changed & known, ~regions.changed & known
    inside, outside = map(local_mean, sides)
    straddles = (np.minimum(inside, outside) > _MIN_SIDE) & regions.changed

    def step(image: Array) -> Array:
        within, without = (local_mean(np.where(side, image, 0)) for side in sides)
        return regions.mean(np.abs(within / inside - without / outside), straddles)

    return _Outlines(step(frame), step(expected))


def _keeps_texture(regions: _Regions, frame: Array, expected: Array) -> Array:
    now, before = _slopes(frame), _slopes(expected)
    shared, own_now, own_before = (
        regions.total((one * other).sum(axis=0), regions.inside)
        for one, other in ((now, before), (now, now), (before, before))
    )
    return shared > _SAME_TEXTURE * np.sqrt(own_now * own_before)


def _gains_no_edge(regions: _Regions, frame: Array, expected: Array, limit: float) -> Array:
    gained = np.maximum(np.hypot(*_slopes(frame)) - np.hypot(*_slopes(expected)), 0)
    return regions.mean(gained**2, regions.rim) < _SOFT * limit**2


class _Review:
    """A frame beside its background, on the host and thinned to every `step`-th pixel."""

    def __init__(self, pixels: Array, background: Background, light: Light) -> None:
        from scipy import ndimage

        self.shape = pixels.shape
        self.step = step = _step_for(pixels.shape)
        self.frame = to_host(pixels[::step, ::step]).astype(np.float32)
        self.changed = to_host(background.compared.change_mask[::step, ::step]) >= CHANGED
        known = to_host(background.model.background[::step, ::step])
        self.expected = known * light.gain + light.offset
        self.limit = 1.5 * light.contrast
        self.error = np.abs(self.frame - self.expected)
        # An envelope hides parts of an object, and the edges of the rest are not its outline.
        differs = ndimage.binary_opening(self.error > self.limit, np.ones((3, 3)))
        self.regions = regions = _Regions(self.changed | differs)
        self.is_marked = regions.total(self.changed, self.changed) > 0
        self.outlines = _outlines(regions, self.frame, self.expected)
        self.is_soft = _gains_no_edge(regions, self.frame, self.expected, self.limit)

    def overlaps(self, boxes: list[Box]) -> Array:
        """Tell which regions have changed pixels in or near the boxes, as a thing's parts do."""
        inside = np.zeros_like(self.changed)
        for top, left, bottom, right in (np.array(box) // self.step for box in boxes):
            reach = max(bottom - top, right - left)
            inside[max(0, top - reach) : bottom + reach, max(0, left - reach) : right + reach] = (
                True
            )
        return self.regions.total(inside, self.changed) > 0

    def in_full(self, mask: Array) -> Array:
        return mask.repeat(self.step, axis=0).repeat(self.step, axis=1)[
            : self.shape[0], : self.shape[1]
        ]


def relit(pixels: Array, background: Background, light: Light) -> Array:
    """Return where a sudden change of light explains what has changed: all but new outlines."""
    with np.errstate(invalid="ignore", divide="ignore"):
        review = _Review(pixels, background, light)
    is_new = (review.outlines.now > _NEW * review.outlines.before) & ~review.is_soft
    return review.in_full((review.is_marked & ~is_new)[review.regions.labels])


class Stillness:
    """Reviews what has changed twice a second, on the host, for as long as anything is large."""

    def __init__(self, absorb_after: float) -> None:
        self.absorb_after = absorb_after
        self.last: Array | None = None
        self.former = np.zeros(0)  # the background when the present changes began
        self.time = 0.0
        self.prompt_reviews = 0
        self.still_for = np.zeros(0)  # seconds, for each pixel that is looked at

    def forget(self) -> None:
        self.last = None

    def hurry(self) -> None:
        """Something has left, so what remains may be its ghost."""
        self.prompt_reviews = 2

    def review(
        self, pixels: Array, background: Background, light: Light, visit: Visit, time: float
    ) -> Absorbed | None:
        """Say what the background should take from this frame, if anything."""
        if self.last is None:
            step = _step_for(pixels.shape)
            self.last = to_host(pixels[::step, ::step]).astype(np.float32)
            self.former = to_host(background.model.background[::step, ::step]).copy()
            self.still_for = np.zeros(self.last.shape)
            self.time = time
            self.prompt_reviews = 1
            return None
        elapsed = time - self.time
        if 0 <= elapsed < (_PROMPT_SECONDS if self.prompt_reviews else _USUAL_SECONDS):
            return None
        self.time = time
        self.prompt_reviews = max(0, self.prompt_reviews - 1)
        envelope = to_host(background.model.envelope).max(axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            return self._absorbed(
                _Review(pixels, background, light), envelope, visit, max(0, elapsed)
            )

    def _absorbed(
        self, review: _Review, envelope: Array, visit: Visit, elapsed: float
    ) -> Absorbed | None:
        from scipy import ndimage

        regions, changed = review.regions, review.changed
        rows, columns = (
            np.arange(0, n, review.step) // cell_side(review.shape) for n in review.shape
        )
        # Leaves that move where an object was do not keep its ghost alive.
        limit = np.maximum(review.limit, envelope[np.ix_(rows, columns)])
        moving = np.abs(review.frame - self.last) > limit
        self.last = review.frame
        still = review.is_marked & (regions.mean(moving, changed) <= _STILL_SHARE)
        now, before = review.outlines
        ghost = (before > _GHOSTLY * now) & ~review.overlaps(visit.arrived)
        lit = review.is_soft & _keeps_texture(regions, review.frame, review.expected)
        # Sun and shade come over a wall or a roof without moving, and keep to its edges.
        lit |= (now < _NEW * before) & (not visit.happened)
        # Parts of a visitor that looked like the ground were learnt, and the ground is back.
        error = np.abs(review.frame - self.former - np.median(review.expected - self.former))
        restored = regions.mean(error, changed) < regions.mean(review.error, changed) / 3
        # Each pixel has its own clock, so nothing that moves nearby can hold it back.
        self.still_for = np.where(changed & ~moving, self.still_for + elapsed, 0)
        overdue = changed & (self.still_for >= self.absorb_after)
        ripe = regions.mean(overdue, changed) >= 0.5
        absorbed = (still & (ghost | lit | restored | ripe))[
            regions.labels
        ] | ndimage.maximum_filter(overdue, 3)
        if not absorbed.any():
            return None
        return Absorbed(
            review.in_full(absorbed), review.in_full((still & (ghost | restored))[regions.labels])
        )
