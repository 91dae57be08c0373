"""Say when a verdict is in doubt: the noise did not fit, or what was removed may be the object."""

from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Floats
from .._support.misfit import Misfit
from .bands import STRONG

_MAX_MISSING = 2 / 3  # of the pixels that the caller has not excluded
_PLAIN = -12.0  # as a rarity. Patches of rounding and chance holes do not reach it; objects do.
_MANY_CLUSTERS = 3  # rare ones. White noise hardly ever has so many.
_COMPARABLE = 6.0  # the ratio of two rarities
_OUTWEIGHS = 2.0  # likewise
_CERTAIN = -4.0  # as a rarity, of an object that was not looked for
_SKEWED = 0.15  # A Gaussian has 0, and an exponential distribution 0.64.
_CORRELATED = 0.25  # of neighbours
_FAINT = 2.0  # in σ above the threshold: the mean height of a cluster that a bent background makes
_GRAIN = 4.0  # in σ above the threshold: the mean height of a cluster that speckle can make
_SPECK = 64  # pixels of a smoothed cluster
_MAX_GLOW = 2.0  # in σ
_MAX_HOLES = 0.25  # of the pixels beside usable ones

_CURE = "calibrate on empty images with Detector.from_empty(frames, adaptive=True) (--empty)"
_FALSE = "so the detection may be false"
_OUTWEIGHED = (
    "something {} stands out more than what was detected, and may have bent the fitted background, "
    f"{_FALSE}; look for it with polarity (--polarity), or exclude it"
)
MOSTLY_GAPS = (
    "most of the image is NaN, or is constant and reaches its edge, so it was left out as "
    "missing data; if that is the background, use threshold and min_size in place of adaptive"
)
SATURATED = (
    "a constant patch at the edge was left out as missing data, so if it is a saturated object, "
    "that was missed; exclude it (--exclude) if it is none"
)
BAND = (
    "a strong band across the frame, or a step at its middle, was taken for background, "
    "so if it is an object, that was missed; exclude it (--exclude), or give empty images (--empty)"
)
GLOW = (
    "nothing stands out, but a wide, smooth glow was taken for background, so if it is an object, "
    "that was missed; look for it in a wider view, or give empty images (--empty)"
)
CROWDED = (
    "nothing stands out, but the noise is both skewed and correlated, and may be a crowd of "
    "objects that leaves no background; if so, use threshold and min_size in place of adaptive"
)
POSTERISED = (
    "compression or rounding has removed most of the noise, and what is left comes in "
    f"patches, {_FALSE}; use the original image, or {_CURE}"
)
SPECKLE = f"the noise is both skewed and correlated, as speckle is, {_FALSE}; {_CURE}"
HOLES = f"many scattered pixels are missing, {_FALSE}; {_CURE}"
TEXTURE = f"bright and dark structures stand out alike, as in a texture, {_FALSE}; {_CURE}"
SPECKS = (
    "the image has many specks a few pixels wide, as when hot pixels are demosaiced or "
    f"blurred, {_FALSE}; exclude them, or {_CURE}"
)


class Readings(NamedTuple):
    """What the check knows of an image, or of each in a batch. masses.cu has this order.

    `own` is the polarity of the image's rarest cluster that was looked for.
    """

    own_rarity: Any
    other_rarity: Any  # of the other polarity, if the image was detected
    own_rare: Any  # the number of rare clusters, at the scale that has most
    other_rare: Any
    size: Any  # of the rarest cluster
    level: Any  # of the pyramid, at which the rarest cluster is
    height: Any  # in σ above the threshold: the mean of the heaviest cluster at the finest scale
    missing: Any  # the share of the pixels that the caller has not excluded
    saturated: Any  # whether a gap might be an object of a polarity that was looked for
    band: Any  # in σ: the highest band of such a polarity, or step, that was removed
    glow: Any  # in σ: how much further the background rises to such a side than shading would
    posterised: Any
    skew: Any
    correlation: Any
    holes: Any


READINGS = len(Readings._fields)


def _doubts_of_a_detection(seen: Readings, polarities: tuple[bool, ...]) -> dict[str, Any]:
    faint, correlated = seen.own_rarity > _PLAIN, seen.correlation > _CORRELATED
    rarities = np.array([seen.own_rarity, seen.other_rarity])
    alike = rarities.min(axis=0) > _COMPARABLE * rarities.max(axis=0)
    outweighed = seen.other_rarity < np.minimum(_OUTWEIGHS * seen.own_rarity, _CERTAIN)
    other = _OUTWEIGHED.format("bright" if polarities[0] else "dark")
    return {
        POSTERISED: faint & (seen.posterised > 0),
        SPECKLE: correlated & (np.abs(seen.skew) > _SKEWED) & (seen.height < _GRAIN),
        HOLES: faint & (seen.holes > _MAX_HOLES),
        TEXTURE: alike & (np.minimum(seen.own_rare, seen.other_rare) >= _MANY_CLUSTERS),
        other: (seen.height < _FAINT) & outweighed & (len(polarities) == 1),
        SPECKS: correlated
        & (seen.level == 0)
        & (seen.size < _SPECK)
        & (seen.own_rare >= _MANY_CLUSTERS),
    }


def misfits_of(
    rows: Floats, detected: Any, polarities: tuple[bool, ...], knows_texture: bool, has_bands: bool
) -> list[Misfit]:
    """Return each image's first doubt. Where the texture is known, only of what was removed."""
    seen = Readings(*rows.T)
    doubts = {SATURATED: seen.saturated > 0, BAND: (seen.band >= STRONG) & (not has_bands)}
    doubts[MOSTLY_GAPS] = ~detected & (seen.missing > _MAX_MISSING)
    if not knows_texture:
        tail = np.abs(seen.skew) if len(polarities) > 1 else seen.skew * (1 - 2 * polarities[0])
        doubts[CROWDED] = ~detected & (tail > _SKEWED) & (seen.correlation > _CORRELATED)
        doubts[GLOW] = ~detected & (seen.glow > _MAX_GLOW)
        if detected.any():
            of_detections = _doubts_of_a_detection(seen, polarities)
            doubts |= {message: detected & shown for message, shown in of_detections.items()}
    table, messages = np.array(list(doubts.values())), list(doubts)
    doubted = np.flatnonzero(table.any(axis=0)).tolist()
    return [Misfit(image, messages[table[:, image].argmax()]) for image in doubted]
