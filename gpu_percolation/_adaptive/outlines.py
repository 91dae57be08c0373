"""Redraw what the adaptive test found, so that outlines follow objects and not the smoothing.

An object is cut at about half its own height, in the least smoothed image that shows it clear of
the noise. A cut at a shared level would join bright neighbours and lose dim ones.

Plain objects are drawn first, from the least smoothing to the most, and each round sees only what
the earlier ones left. A later outline that adjoins an earlier one is its *halo*, and is dropped,
unless it holds far more light: then it is the *body*, of which the earlier one was a bright spot.
A *ripple* is a speck of noise on a bright object's flank. Faint clusters are drawn last.
"""

from dataclasses import dataclass

import numpy as np

from .._inference.found import NOT_FOUND, Evidence, joined
from .._inference.step import Prepared
from .._labelling.engine import Engine
from .._numerics import robust
from .._runtime.batch import Batch
from .._support.arrays import Array
from .mass import MassChannel
from .noise.windows import padded, smoothed, widened

_HEIGHT_SHARE = 0.55  # of an object's mean, which is near half the height of a blurred edge
_PLAIN_WIDTHS = (0, 1, 2)  # smoothings to try, in pixels
_PLAIN_FLOOR = 3.0  # the lowest cut, in σ
_LEVEL_RATIO, _MAX_LEVELS = 1.15, 48
_PROMINENCE = 1.2  # A part of a cluster whose mean is less than this times the cut is a ripple.
_ZONE = 2  # pixels round an outline that belong to the same object
_HALO_HEIGHT = 0.4  # What touches an object, and is dimmer than this share of it, is its halo,
_BODY_LIGHT = 3.0  # unless it holds so many times its light.
_MIN_PIECE = 0.15  # of a faint cluster's largest piece
_FLANK, _RIPPLE_LIGHT = 10, 0.02  # pixels, and the share of a neighbour's light
_CLIP = 4.0  # in σ, so that a hot pixel does not shape a faint object


def _labels(mask: Array, engine: Engine) -> Array:
    return engine.label(Batch(mask[None], 1))[0]


def _sums(labels: Array, values: Array | None = None) -> Array:
    """Return the sum of the values under labels 0, 1, 2 …, or their sizes. The first is 0."""
    inside = labels > 0
    return np.bincount(labels[inside], None if values is None else values[inside], minlength=1)


def _cut_at_half_height(
    field: Array, seeds: Array, floor: float, engine: Engine, *, take_faint: bool
) -> Array:
    """Return the objects that touch the seeds, each cut at a share of its own mean.

    The level rises from the floor, so that clusters split, and each stops where it has reached its
    share. Those that have done so at the floor are too faint, and are left out unless `take_faint`.
    """
    labels = _labels(field >= floor, engine)
    active = (_sums(labels, seeds) > 0)[labels]
    objects, level = np.zeros(field.shape, bool), floor
    top = float(field.max(where=active, initial=floor))
    ratio = max(_LEVEL_RATIO, (top / floor) ** (1 / _MAX_LEVELS))
    while active.any():
        labels = _labels(active, engine)
        means = _sums(labels, field) / np.maximum(_sums(labels), 1)
        done = means * _HEIGHT_SHARE <= level
        stands_out = (
            take_faint if level == floor else means - level > max(1, (_PROMINENCE - 1) * level)
        )
        objects |= (done & stands_out)[labels] & active
        level *= ratio
        active = ~done[labels] & (field >= level)
    return objects


def _without_pinholes(mask: Array) -> Array:
    rim = padded(mask, 1)
    return mask | (rim[:-2, 1:-1] & rim[2:, 1:-1] & rim[1:-1, :-2] & rim[1:-1, 2:])


@dataclass
class _Drawing:
    """One image's objects of one polarity, as far as they have been outlined."""

    residual: Array  # in σ, with objects above 0
    background: Array
    evidence: list[Evidence]
    alpha: float
    engine: Engine

    def __post_init__(self) -> None:
        self.seed_p_values = joined(self.evidence)
        self.seeds = self.seed_p_values < NOT_FOUND
        self.p_values = np.full(self.residual.shape, NOT_FOUND)

    def _zones(self) -> Array:
        return widened(self.p_values < NOT_FOUND, _ZONE)

    def _without_halos(self, objects: Array) -> Array:
        """Drop the dim rims of objects that are outlined already. A body takes in its spots."""
        from scipy import ndimage

        earlier = _labels(self.p_values < NOT_FOUND, self.engine)
        if not (objects.any() and earlier.any()):
            return objects
        labels = _labels(objects, self.engine)
        nearest = ndimage.maximum_filter(earlier, 4 * _ZONE + 1)
        light, earlier_light = _sums(labels, self.residual), _sums(earlier, self.residual)
        height = light / np.maximum(_sums(labels), 1)
        earlier_height = earlier_light / np.maximum(_sums(earlier), 1)
        beside_light, beside_height = np.zeros((2, len(light)))
        np.maximum.at(beside_light, labels[objects], earlier_light[nearest[objects]])
        np.maximum.at(beside_height, labels[objects], earlier_height[nearest[objects]])
        is_body = (beside_light > 0) & (light > _BODY_LIGHT * beside_light)
        kept = is_body | (height >= _HALO_HEIGHT * beside_height) | (beside_light == 0)
        bridges = widened(is_body[labels], 2 * _ZONE) & self._zones()
        return (kept[labels] & objects) | bridges

    def _without_ripples(self, objects: Array) -> Array:
        """Drop the specks that noise raises on the flanks of far brighter objects."""
        from scipy import ndimage

        labels = _labels(objects | (self.p_values < NOT_FOUND), self.engine)
        light = _sums(labels, self.residual).astype(np.float32)[labels]
        brightest = ndimage.maximum_filter(light, 2 * _FLANK + 1)
        # On a wide flank, single pixels stand far from the outline, but in its cluster.
        regions = _labels(self.seeds, self.engine)
        in_larger = _sums(regions, self.residual)[regions] * _RIPPLE_LIGHT > light
        is_ripple = (light < _RIPPLE_LIGHT * brightest) | (in_larger & (_sums(labels) < 3)[labels])
        return objects & (_sums(labels, is_ripple) == 0)[labels]

    def _remainder(self, width: float, clip: float) -> Array:
        """Return the smoothed residual in its own σ, without what is outlined already."""
        free = ~self._zones()
        field = self.residual.clip(-clip, clip) * free
        field = smoothed(field, width) if width else field
        quiet = robust.sample(field, self.background & free & ~self.seeds)
        white = 1 / (2 * np.sqrt(np.pi) * width) if width else 1
        return field / np.float32(max(robust.inlier_spread(quiet), white)) * free

    def add_plain_objects(self, width: float) -> None:
        """Outline what is clear at this smoothing, and is significant without its neighbours."""
        from scipy import ndimage

        field = self._remainder(width, clip=_CLIP if width else np.inf)
        objects = _cut_at_half_height(
            field, self.seeds, _PLAIN_FLOOR, self.engine, take_faint=False
        )
        if not objects.any():
            return
        objects = self._without_ripples(self._without_halos(objects))
        labels = _labels(_without_pinholes(objects), self.engine)
        zones = np.where(labels > 0, labels, ndimage.maximum_filter(labels, 2 * _ZONE + 1))
        own = np.ones(labels.max() + 1)
        for one in self.evidence:
            assert isinstance(one.channel, MassChannel)
            mass = one.channel.weigh(one.black, zones).measure
            own = np.minimum(own, one.table.p_values(mass, one.black))
        # A part of a cluster is never more significant than all of it.
        whole = np.full(len(own), NOT_FOUND)
        np.minimum.at(whole, labels[labels > 0], self.seed_p_values[labels > 0])
        own = np.maximum(own, whole)
        self.p_values = np.minimum(
            self.p_values, np.where(own <= self.alpha, own, NOT_FOUND)[labels]
        )

    def add_faint_objects(self) -> None:
        """Outline the significant clusters whose light is not mostly in plain objects."""
        regions = _labels(self.seeds, self.engine)
        light = _sums(regions, self.residual)
        explained = _sums(regions, self.residual * self._zones())
        waiting = (explained <= 0) | (explained < light / _BODY_LIGHT)
        waiting[0] = False
        least = np.full(len(light), NOT_FOUND)
        np.minimum.at(least, regions[self.seeds], self.seed_p_values[self.seeds])
        for one in self.evidence:
            assert isinstance(one.channel, MassChannel)
            # Each region is drawn at the smoothing that made it most significant.
            chosen = waiting & (_sums(regions, one.p_value_image() == least[regions]) > 0)
            if not chosen.any():
                continue
            waiting &= ~chosen
            field = self._remainder(one.channel.width, _CLIP)
            inside = chosen[regions]
            objects = _cut_at_half_height(
                field * inside, inside, one.channel.threshold, self.engine, take_faint=True
            )
            pieces = _labels(self._without_halos(objects), self.engine)
            sizes = _sums(pieces)[pieces]
            largest = np.zeros(len(light), np.int64)
            np.maximum.at(largest, regions[pieces > 0], sizes[pieces > 0])
            objects = (sizes > _MIN_PIECE * largest[regions]) & inside
            # Whitening can find what the residual hardly shows. Then the cluster is the outline.
            unseen = chosen & (_sums(regions, objects) == 0) & (explained == 0)
            objects |= unseen[regions] & (one.p_value_image() < NOT_FOUND)
            self.p_values = np.minimum(self.p_values, np.where(objects, least[regions], NOT_FOUND))


def half_height_outlines(
    image: Prepared, evidence: list[Evidence], alpha: float, engine: Engine
) -> Array:
    """Return each object's p-value at its pixels, and NOT_FOUND elsewhere."""
    assert image.background is not None and image.exclude is not None and image.residual is not None
    p_values = np.full(image.images.shape[1:], NOT_FOUND)
    for dark in {one.channel.dark for one in evidence}:
        drawing = _Drawing(
            residual=image.residual[0] * ~image.exclude[0] * np.float32(-1 if dark else 1),
            background=image.background[0],
            evidence=[one for one in evidence if one.channel.dark == dark],
            alpha=alpha,
            engine=engine,
        )
        for width in _PLAIN_WIDTHS:
            drawing.add_plain_objects(width)
        drawing.add_faint_objects()
        p_values = np.minimum(p_values, drawing.p_values)
    return p_values
