"""Draw what the adaptive test found, so that outlines follow objects and not the smoothing.

An object is a significant basin of a field, cut at about half its own height. A cut at a shared
level would join bright neighbours and lose dim ones.

The scales are taken from the finest up. An object is *plain* if its half height is clear of the
noise. A coarser basin replaces the objects in it if none of them is plain, and it is more
significant. Otherwise it is only their blur or their halo, unless it holds far more light than
they do: then it is a *body*, of which they are bright spots.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Array, Floats, Integers, Mask
from .analysis import Analysis, Field
from .basins import NEIGHBOURS, Basins, basins_of
from .scores import MAX_SCORE

_HEIGHT_SHARE = 0.55  # of an object's mean, which is near half the height of a blurred edge
_PLAIN = 3.0  # in σ: the lowest cut that noise hardly passes
_BODY_LIGHT = 3.0  # times the light of the objects in it
_SURROUNDINGS = 4  # pixels of its field, from an object's peak to where its surroundings are read
_ABOVE_HALO = 4.5  # in σ: how far an object in another's halo must stand above its surroundings
_MAX_ROUNDS = 40  # of raising a cut, each by up to about half


class Outlines(NamedTuple):
    """The pixels of an image's objects, each once, and for each object its rarity."""

    y: Integers
    x: Integers
    owner: Integers
    rarity: Floats


class _Objects(NamedTuple):
    rarity: Floats
    light: Floats  # the sum of the scores in its basin
    plain: Mask
    stands_out: Mask  # of its surroundings


def _half_heights(values: Floats, owner: Integers, count: int, floor: float) -> Floats:
    """Return for each object the lowest cut that is that share of the mean of what passes it."""
    cuts = np.full(count, floor)
    for _ in range(_MAX_ROUNDS):
        passing = values >= cuts[owner]
        values, owner = values[passing], owner[passing]
        sums, sizes = np.bincount(owner, values, count), np.bincount(owner, minlength=count)
        raised = _HEIGHT_SHARE * sums / np.maximum(sizes, 1)
        moving, cuts = raised > 1.02 * cuts, np.maximum(cuts, raised)
        values, owner = values[moving[owner]], owner[moving[owner]]
        if not len(owner):
            break
    return cuts


def _rarities(basins: Basins, field: Field) -> Array:
    """Return each basin's, by its name. A cluster's highest basin stands for all of it."""
    excess, count = (basins.height - field.level.threshold) * field.sigma, len(basins.y)
    own, whole = (np.bincount(one, excess, count) for one in (basins.basin, basins.cluster))
    return field.rarity(np.maximum(own, whole).clip(0))


def _surroundings(field: Floats, y: Integers, x: Integers) -> Array:
    down, across = _SURROUNDINGS * np.array(NEIGHBOURS).T[..., None]
    rows, columns = (y + down).clip(0, len(field) - 1), (x + across).clip(0, field.shape[1] - 1)
    return np.median(field[rows, columns], axis=0)


def _enlarged(
    field: Floats, level: int, y: Integers, x: Integers, owner: Integers
) -> tuple[Integers, Integers, Integers, Floats]:
    """Return the image's pixels under some of a field's, and the field interpolated at them."""
    from scipy import ndimage

    side = 1 << level
    down, across = np.indices((side, side)).reshape(2, -1)
    y, x = (side * y[:, None] + down).ravel(), (side * x[:, None] + across).ravel()
    at = (np.array([y, x]) + 0.5) / side - 0.5
    return y, x, owner.repeat(side**2), ndimage.map_coordinates(field, at, order=1, mode="nearest")


@dataclass
class _Drawing:
    """One image's objects of one polarity, as far as the scales have been taken."""

    pixels: NDArray[Any]
    analysis: Analysis
    sign: int

    def __post_init__(self) -> None:
        self.y, self.x, self.owner = np.zeros((3, 0), np.int64)
        self.objects = _Objects(np.zeros(0), np.zeros(0), np.zeros(0, bool), np.zeros(0, bool))

    def _sharp(self, y: Integers, x: Integers, owner: Integers, count: int) -> tuple[Mask, Mask]:
        """Cut the unsmoothed image. Return which pixels pass, and which objects are plain in it."""
        background, noise = self.analysis.model_at(y, x)
        with np.errstate(all="ignore"):
            heights = (self.sign * (self.pixels[y, x] - background) / noise).clip(0, MAX_SCORE)
        # The scores are rid of hot pixels, which must not raise the cut.
        tame = np.minimum(heights, 2 * self.sign * self.analysis.scores[y, x])
        cuts = _half_heights(tame, owner, count, floor=_PLAIN / 2)
        return heights >= cuts[owner], cuts > _PLAIN

    def _draw(self, level: int, y: Integers, x: Integers, owner: Integers, cuts: Floats) -> Mask:
        """Add the outlines of new objects, given their basins. Return which are plain."""
        field = self.analysis.fields[level]
        if level:
            y, x, owner, values = _enlarged(field.values, level, y, x, owner)
        else:
            values = field.values[y, x]
        height, width = self.pixels.shape
        judged = (y < height) & (x < width)
        judged[judged] = ~np.isnan(self.analysis.scores[y[judged], x[judged]])
        y, x, owner, values = y[judged], x[judged], owner[judged], values[judged]
        inside, plain = self.sign * values / field.sigma >= cuts[owner], cuts > _PLAIN
        if not level:
            sharp, is_sharp = self._sharp(y, x, owner, len(cuts))
            is_sharp &= plain
            inside = np.where(is_sharp[owner], sharp, inside)
        self.y, self.x = np.append(self.y, y[inside]), np.append(self.x, x[inside])
        self.owner = np.append(self.owner, owner[inside] + len(self.objects.rarity))
        return plain

    def _settle(self, basin_at: Integers, rarity: Floats, light: Floats) -> Mask:
        """Drop the objects that some coarser basins explain, and return which of those are new.

        `basin_at` has the basin of each pixel that is drawn so far, or -1.
        """
        count, earlier = len(rarity), self.objects
        pairs = np.unique(self.owner[basin_at >= 0] * count + basin_at[basin_at >= 0])
        inner, outer = np.divmod(pairs, count)
        has_plain = np.bincount(outer, earlier.plain[inner], count) > 0
        rarest = np.full(count, np.inf)
        np.minimum.at(rarest, outer, earlier.rarity[inner])
        replaces = ~has_plain & (rarity < rarest)
        is_ripple = has_plain[outer] & ~earlier.plain[inner] & ~earlier.stands_out[inner]
        dropped = np.zeros(len(earlier.rarity), bool)
        dropped[inner[replaces[outer] | is_ripple]] = True
        kept = ~dropped[self.owner]
        self.y, self.x, self.owner = self.y[kept], self.x[kept], self.owner[kept]
        return replaces | (light > _BODY_LIGHT * np.bincount(outer, earlier.light[inner], count))

    def add(self, level: int, basins: Basins, peaks: Integers, rarity: Floats) -> None:
        """Take a level's significant basins, by their names."""
        field = self.analysis.fields[level]
        number = np.full(len(basins.y), -1)
        number[peaks] = np.arange(len(peaks))
        within = np.flatnonzero(number[basins.basin] >= 0)
        y, x, height = basins.y[within], basins.x[within], basins.height[within]
        owner = number[basins.basin[within]]
        light = np.bincount(owner, height, len(peaks)) * field.sigma * 4**level
        is_new = np.ones(len(peaks), bool)
        if len(self.owner):
            owners = np.zeros(field.values.shape, np.int32)
            owners[y, x] = owner + 1
            is_new = self._settle(owners[self.y >> level, self.x >> level] - 1, rarity, light)
        if not is_new.any():
            return
        new, peaks = is_new[owner], peaks[is_new]
        owner = (np.cumsum(is_new) - 1)[owner[new]]
        cuts = _half_heights(height[new], owner, len(peaks), field.level.threshold)
        plain = self._draw(level, y[new], x[new], owner, cuts)
        around = self.sign * _surroundings(field.values, basins.y[peaks], basins.x[peaks])
        stands_out = basins.height[peaks] - around / field.sigma > _ABOVE_HALO
        added = rarity[is_new], light[is_new], plain, stands_out
        joined: list[Array] = list(map(np.append, self.objects, added))
        self.objects = _Objects(*joined)


def outlines_of(
    pixels: NDArray[Any],
    analysis: Analysis,
    polarities: tuple[bool, ...],
    is_significant: Callable[[Floats], Mask],
    connectivity: int,
    backend: str,
) -> Outlines:
    """Objects are numbered from 0, in the raster order of their first pixels."""
    parts, count = [], 0
    for dark in polarities:
        drawing = _Drawing(pixels, analysis, sign=-1 if dark else 1)
        for level, field in enumerate(analysis.fields):
            unit, threshold = drawing.sign * field.sigma, field.level.threshold
            basins = basins_of(field.values, unit, threshold, connectivity, backend)
            peaks = np.flatnonzero(basins.basin == np.arange(len(basins.y)))
            rarity = _rarities(basins, field)[peaks]
            if (significant := is_significant(rarity)).any():
                drawing.add(level, basins, peaks[significant], rarity[significant])
        parts.append((drawing.y, drawing.x, drawing.owner + count, drawing.objects.rarity))
        count += len(drawing.objects.rarity)
    y, x, owner, rarity = map(np.concatenate, zip(*parts, strict=True))
    # Where outlines overlap, the one that was drawn first keeps the pixel.
    first = np.unique(y * pixels.shape[1] + x, return_index=True)[1]
    used, starts, owner = np.unique(owner[first], return_index=True, return_inverse=True)
    order = np.argsort(starts)
    return Outlines(y[first], x[first], np.argsort(order)[owner], rarity[used[order]])
