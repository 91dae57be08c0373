"""Make pixels of any type into continuous float32 values.

Where many pixels are equal, the least error in a fitted background would decide their order, and
print itself on their ranks. Random numbers as wide as the rounding decide it instead.
"""

import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._clusters.engine import Engine
from .._noise import robust
from .._noise.gaps import is_sparse
from .._noise.pixels import usable_pixels
from .._support.arrays import Array
from .step import Prepared, each_image

_LIMIT = 1e6  # typical differences of neighbours. Sums of squares then stay finite in float32.
_PRECISION = 1e-4  # of an image's range: finer detail would drown in the rounding of the fits
_SAMPLES = 2048
# Neighbours across, and pixels two apart, which have one colour on a sensor's mosaic.
_PAIRS = ((np.s_[:, 1:], np.s_[:, :-1]), (np.s_[:, 2:], np.s_[:, :-2]), (np.s_[2:], np.s_[:-2]))
_FLAT_TIES = 0.6
_LEAST_GREY = 8  # steps from black
_POSTERISED_DITHER = 6  # steps: about the noise that compression removes without a trace
_DRAWING_DITHER = 1 / 16  # of its least contrast, which leaves every stroke plain


def _centred(image: Array, usable: Array) -> tuple[Array, float]:
    """Return exact enough floats around 0, which are 0 where unusable, and the former centre."""
    values = np.sort(robust.sample(image, usable & np.isfinite(image), _SAMPLES))
    centre = values[len(values) // 2] if len(values) else image.dtype.type(0)
    if image.dtype.kind in "iu" and image.dtype.itemsize == 8:  # No float holds all of these.
        distance = (np.maximum(image, centre) - np.minimum(image, centre)).view(np.uint64)
        return np.where(image < centre, -1.0, 1.0) * distance * usable, float(centre)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(usable, image.astype(np.float64) - float(centre), 0), float(centre)


def _is_posterised(image: Array, centre: float, step: float) -> bool:
    """Tell a picture whose noise was rounded away, as by JPEG, from a drawing that had none."""
    one_grey_level = step == 1 or (image.min() < 0 < image.max())
    return bool(one_grey_level and abs(centre) >= _LEAST_GREY * step)


class _Rounding(NamedTuple):
    dither: float  # the width of the random numbers
    scale: float  # a typical difference between neighbours
    posterised: bool


def _rounding(image: Array, usable: Array, centre: float) -> _Rounding:
    finite = usable & np.isfinite(image)
    pairs, unequal, samples = 0, 0, []
    for here, there in _PAIRS:
        valid = finite[here] & finite[there]
        differs = valid & (image[here] != image[there])
        pairs += int(np.count_nonzero(valid))
        unequal += int(np.count_nonzero(differs))
        with np.errstate(over="ignore", invalid="ignore"):
            samples.append(robust.sample(image[here] - image[there], differs, _SAMPLES))
    if not unequal:
        return _Rounding(dither=0.0, scale=1.0, posterised=False)
    sizes, ties = np.sort(np.abs(np.concatenate(samples))), 1 - unequal / pairs
    # This is the step of rounded values, and it is next to nothing where there are no ties.
    rounding = sizes[int(min(ties, 0.25) * len(sizes))]
    posterised = False
    if ties > _FLAT_TIES and not is_sparse(image != 0):
        posterised = _is_posterised(image, centre, sizes[0])
        rounding = sizes[0] * (_POSTERISED_DITHER if posterised else _DRAWING_DITHER)
    typical = robust.median(np.abs(robust.sample(image, finite, _SAMPLES)))
    return _Rounding(max(rounding, _PRECISION * typical), sizes[len(sizes) // 2], posterised)


def _split_ties(image: Array, usable: Array) -> tuple[Array, ...]:
    centred, centre = _centred(image, usable)
    rounding, scale, posterised = _rounding(centred, usable, centre)
    with np.errstate(over="ignore"):
        values = (centred / scale).clip(-_LIMIT, _LIMIT).astype(np.float32, order="C")
    # The numbers differ between images, yet repeat for the same image.
    rng = np.random.default_rng(zlib.crc32(values.ravel()[:: 1 + values.size // 4096].tobytes()))
    values += (rng.random(values.shape, np.float32) - 0.5) * np.float32(rounding / scale)
    return values, np.full((1, 1), scale), posterised


@dataclass(frozen=True)
class SplitTies:
    """Gives finite float32 images around 0, without ties unless they are constant."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        usable = usable_pixels(batch)
        images, unit, posterised = each_image(_split_ties, batch.images, usable)
        return replace(
            batch, images=images, residual=images, unit=unit, posterised=posterised, exclude=~usable
        )
