"""Make pixels of any type into continuous float32 values.

Where many pixels are equal, the least error in a fitted background would decide their order, and
print itself on their ranks. Random numbers as wide as the rounding decide it instead.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._inference.step import Prepared, each_image
from .._labelling.engine import Engine
from .._numerics import robust
from .._numerics.dither import CHANCE_BITS, chances, scrambled
from .._numerics.pixels import usable_pixels
from .._runtime.forms import SAME, forms, has_cpu_form
from .._support.arrays import Array
from .noise.gaps import is_sparse

LIMIT = 1e6  # typical differences of neighbours. Sums of squares then stay finite in float32.
_PRECISION = 1e-4  # of an image's range: finer detail would drown in the rounding of the fits
_SAMPLES = 2048
_MIN_UNEQUAL = 256  # With fewer such pairs in the sample, every pixel is looked at.
# Neighbours across, and pixels two apart, which have one colour on a sensor's mosaic.
_PAIRS = ((0, 1), (0, 2), (2, 0))
_FLAT_TIES = 0.6
_MIN_GREY = 8  # steps from black
_POSTERISED_DITHER = 6  # steps: about the noise that compression removes without a trace
_DRAWING_DITHER = 1 / 16  # of its least contrast, which leaves every stroke plain


class Rounding(NamedTuple):
    centre: Any  # one of the pixels' values
    scale: float  # a typical difference between neighbours
    dither: float  # the width of the random numbers
    salt: int  # makes those numbers differ between images, yet repeat for the same image
    posterised: bool


def centred(values: Array, centre: Any) -> Array:
    """Return the distances from the centre, as exactly as float64 can."""
    if values.dtype.kind in "iu" and values.dtype.itemsize == 8:  # No float holds all of these.
        distance = (np.maximum(values, centre) - np.minimum(values, centre)).view(np.uint64)
        return np.where(values < centre, -1.0, 1.0) * distance
    with np.errstate(over="ignore"):
        return values.astype(np.float64) - float(centre)


def _differences(image: Array, usable: Array, places: Array, centre: Any) -> Array:
    """Return the step from each place to each of its partners, or NaN if either is not finite."""
    height, width = image.shape
    down, across = np.transpose(_PAIRS)[..., None]
    inside = (places < (height - down) * width) & (places % width < width - across)
    partners = (places + down * width + across) * inside
    here, there = (centred(image.ravel()[one], centre) for one in (places, partners))
    with np.errstate(over="ignore", invalid="ignore"):
        steps = there - here
    return np.where(inside & usable.ravel()[partners] & np.isfinite(steps), steps, np.nan)


def _is_posterised(image: Array, usable: Array, centre: Any, step: float) -> bool:
    """Tell a picture whose noise was rounded away, as by JPEG, from a drawing that had none."""
    is_inner = (usable & (image < centre)).any() and (usable & (image > centre)).any()
    return bool((step == 1 or is_inner) and abs(float(centre)) >= _MIN_GREY * step)


def _rounding(image: Array, usable: Array) -> Rounding:
    places = robust.places(usable, _SAMPLES)
    values = image.ravel()[places]
    values = np.sort(values[np.isfinite(values)])
    centre = values[len(values) // 2] if len(values) else image.dtype.type(0)
    steps = _differences(image, usable, places, centre)
    if np.count_nonzero(np.abs(steps) > 0) < _MIN_UNEQUAL:
        places = np.flatnonzero(usable)
        steps = _differences(image, usable, places, centre)
    sizes = np.abs(steps)
    sizes = sizes[sizes > 0]
    if not len(sizes):
        return Rounding(centre, scale=1.0, dither=0.0, salt=0, posterised=False)
    ties = 1 - len(sizes) / np.count_nonzero(steps == steps)
    posterised = False
    # This is the step of rounded values, and it is next to nothing where there are no ties.
    dither = robust.nth(sizes, int(min(ties, 0.25) * len(sizes)))
    if ties > _FLAT_TIES and not is_sparse(usable & (image != centre)):
        posterised = _is_posterised(image, usable, centre, sizes.min())
        dither = sizes.min() * (_POSTERISED_DITHER if posterised else _DRAWING_DITHER)
    dither = max(dither, _PRECISION * robust.median(np.abs(centred(values, centre))))
    salt = scrambled(places.astype(np.uint32) + 1) @ (steps > 0).sum(axis=0, dtype=np.uint32)
    return Rounding(centre, robust.median(sizes), dither, int(salt), posterised)


@has_cpu_form(".ties_cpu")
def dithered(image: Array, usable: Array, rounding: Rounding) -> Array:
    with np.errstate(over="ignore"):
        values = np.where(usable, centred(image, rounding.centre), 0) / rounding.scale
    uniform = chances(image.shape, np.uint32(rounding.salt)).astype(np.float32) / 2**CHANCE_BITS
    dither = (uniform - 0.5) * np.float32(rounding.dither / rounding.scale)
    return values.clip(-LIMIT, LIMIT).astype(np.float32) + dither


def _one_image(image: Array, usable: Array) -> tuple[Array, ...]:
    image, usable = np.ascontiguousarray(image), np.ascontiguousarray(usable)
    rounding = _rounding(image, usable)
    return dithered(image, usable, rounding), np.full((1, 1), rounding.scale), rounding.posterised


@forms(cpu=SAME, cuda=".ties_cuda")
def split_ties(batch: Prepared, engine: Engine) -> Prepared:
    usable = usable_pixels(batch)
    images, unit, posterised = each_image(engine, _one_image, batch.images, usable)
    return replace(
        batch, images=images, residual=images, unit=unit, posterised=posterised, exclude=~usable
    )


@dataclass(frozen=True)
class SplitTies:
    """Gives finite float32 images around 0, without ties unless they are constant."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        return split_ties.on(engine.backend_for(batch.images))(batch, engine)
