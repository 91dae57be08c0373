"""Look for signs that the adaptive test took a texture for an object, or objects for noise."""

from enum import IntEnum

import numpy as np

from .._inference.channels import polarities_of
from .._inference.step import Prepared
from .._inference.verdicts import ChannelResult, ChunkResult
from .._labelling.engine import Engine
from .._numerics import robust
from .._runtime.batch import Batch
from .._runtime.forms import SAME, forms
from .._support.arrays import Array
from .._support.misfit import Misfit
from .mass import MassChannel, cluster_masses
from .noise.windows import padded
from .plain_objects import Skew, beyond

_MANY_CLUSTERS, _COMPARABLE = 3, 4.0
_OUTWEIGHS = 2.0  # Chance hardly ever doubles a mass that is itself significant.
_RARE = 0.1  # White noise has such a cluster in so many images, and three hardly ever.
_SPECK_SIGMAS, _MANY_SPECKS = 5.0, 6
_SMEARED, _SHARP = 0.1, 0.5  # a speck's neighbours, over its peak
_WIDE_OBJECT_P = 1e-5
_PLAIN_P = 1e-12  # Patches of rounding and grains of speckle do not reach this; plain objects do.
_SPECKLE_BEND, _SPECKLE_CORRELATION = 0.15, 0.4
_CROWD_BEND, _CROWD_CORRELATION = 0.1, 0.25
_MAX_GAPS = 2 / 3
_CURE = "calibrate on empty images with Detector.from_empty(frames, adaptive=True) (--empty)"


class Doubt(IntEnum):
    """Numbered as in texture.cu."""

    NONE, MOSTLY_GAPS, POSTERISED, SPECKLE, TEXTURE, BRIGHTER, DARKER, SPECKS, CROWDED = range(9)


_OUTWEIGHED = (
    "something {} stands out more than what was detected, and may have bent the fitted background, "
    "so the detection may be false; look for it with polarity (--polarity), or exclude it"
)
_MESSAGES = {
    Doubt.MOSTLY_GAPS: (
        "most of the image is NaN, or is constant and reaches its edge, so it was left out as "
        "missing data; if that is the background, use threshold and min_size in place of adaptive"
    ),
    Doubt.CROWDED: (
        "nothing stands out, but the noise is both skewed and correlated, and may be a crowd of "
        "objects that leaves no background; if so, use threshold and min_size in place of adaptive"
    ),
    Doubt.POSTERISED: (
        "compression or rounding has removed most of the noise, and what is left comes in "
        f"patches, so the detection may be false; use the original image, or {_CURE}"
    ),
    Doubt.SPECKLE: (
        "the noise is both skewed and correlated, as speckle is, so the detection may be "
        f"false; {_CURE}"
    ),
    Doubt.TEXTURE: (
        "bright and dark structures stand out alike, as in a texture, "
        f"so the detection may be false; {_CURE}"
    ),
    Doubt.BRIGHTER: _OUTWEIGHED.format("bright"),
    Doubt.DARKER: _OUTWEIGHED.format("dark"),
    Doubt.SPECKS: (
        "the image has many specks a few pixels wide, as when hot pixels are demosaiced or "
        f"blurred, so the detection may be false; exclude them, or {_CURE}"
    ),
}


def one_of_each_scale(judged: ChunkResult) -> list[ChannelResult]:
    return list({one.channel.smoothing: one for one in judged.channels}.values())


def widest_of(judged: ChunkResult) -> ChannelResult:
    return max(judged.channels, key=lambda one: one.channel.smoothing.width)


def _both_polarities(judged: ChunkResult, index: int, engine: Engine) -> tuple[Array, Array]:
    """Return the number of rare clusters and the heaviest one's mass, for bright and for dark."""
    counts, heaviest = np.zeros(2, int), np.zeros(2)
    for one in one_of_each_scale(judged):
        assert isinstance(one.channel, MassChannel)
        black = one.black.of_image(index)
        for dark in (False, True):
            found = cluster_masses(black.batch.images[0], one.channel.threshold, dark, engine)
            mass = found.measure * black.roughness
            rare = np.count_nonzero(one.table.p_values(mass, black) < _RARE)
            counts[int(dark)] = max(counts[int(dark)], rare)
            heaviest[int(dark)] = max(heaviest[int(dark)], mass.max())
    return counts, heaviest


def _has_smeared_outliers(residual: Array) -> bool:
    """Tell whether there are many specks that are too sharp for objects, or that go both ways.

    Ranks tame outliers of one pixel, but not those that demosaicing or blur has spread.
    """
    rim = padded(residual, 1)
    rows, columns = np.divmod(
        np.flatnonzero(beyond(residual, _SPECK_SIGMAS) != 0), residual.shape[1]
    )
    peaks = residual[rows, columns]
    steps = ((0, 1), (2, 1), (1, 0), (1, 2))
    around = np.array([rim[rows + down, columns + across] for down, across in steps]) / peaks
    is_peak = around.max(axis=0, initial=0) < 1
    if np.count_nonzero(is_peak) < _MANY_SPECKS:
        return False
    spread = np.median(around.mean(axis=0)[is_peak])
    bright = np.mean(peaks[is_peak] > 0)
    return bool(spread > _SMEARED and (spread < _SHARP or 0.2 < bright < 0.8))


def _correlated_bend(
    batch: Prepared, index: int, least_bend: float, least_correlation: float
) -> float:
    """Return the skew's bend if the background has so much of it and of correlation, or else 0."""
    assert batch.background is not None and batch.residual is not None
    image, background = batch.residual[index], batch.background[index]
    bend = Skew.of(robust.sample(image, background)).bend
    if abs(bend) < least_bend:
        return 0
    above, both = image > 0, background[:, 1:] & background[:, :-1]
    alike = np.count_nonzero((above[:, 1:] == above[:, :-1]) & both) / max(1, both.sum())
    return bend if 2 * alike - 1 > least_correlation else 0


def _doubt_of_a_miss(
    given: Batch, batch: Prepared, index: int, polarities: tuple[bool, ...]
) -> Doubt:
    assert batch.exclude is not None
    masked = 0 if given.exclude is None else np.count_nonzero(given.exclude[index])
    missing = np.count_nonzero(batch.exclude[index]) - masked
    if missing > _MAX_GAPS * (batch.exclude[index].size - masked):
        return Doubt.MOSTLY_GAPS
    bend = _correlated_bend(batch, index, _CROWD_BEND, _CROWD_CORRELATION)
    return Doubt.CROWDED if bend and (bend < 0) in polarities else Doubt.NONE


def _doubt(given: Batch, batch: Prepared, judged: ChunkResult, index: int, engine: Engine) -> Doubt:
    assert batch.posterised is not None and batch.has_blatant is not None
    polarities = polarities_of(one.channel for one in judged.channels)
    if not judged.detected[index]:
        return _doubt_of_a_miss(given, batch, index, polarities)
    if judged.p_value[index] > _PLAIN_P:
        if batch.posterised[index]:
            return Doubt.POSTERISED
        if _correlated_bend(batch, index, _SPECKLE_BEND, _SPECKLE_CORRELATION):
            return Doubt.SPECKLE
    counts, heaviest = _both_polarities(judged, index, engine)
    if counts.min() >= _MANY_CLUSTERS and heaviest.max() < _COMPARABLE * heaviest.min():
        return Doubt.TEXTURE
    dark, *other = polarities
    is_plain = batch.has_blatant[index, int(dark)]
    if not (other or is_plain) and heaviest[int(not dark)] > _OUTWEIGHS * heaviest[int(dark)]:
        return Doubt.BRIGHTER if dark else Doubt.DARKER
    assert batch.residual is not None
    may_be_specks = widest_of(judged).p_value[index] > _WIDE_OBJECT_P
    return (
        Doubt.SPECKS
        if may_be_specks and _has_smeared_outliers(batch.residual[index])
        else Doubt.NONE
    )


@forms(cpu=SAME, cuda=".texture_cuda")
def find_doubts(judged: ChunkResult, engine: Engine) -> Array:
    """Return a column with each image's doubt: a misfit that could have caused its verdict."""
    given, batch = judged.given, judged.prepared
    with engine.in_charge():
        return np.array(
            [[_doubt(given, batch, judged, i, engine)] for i in range(len(batch.images))]
        )


def texture_misfits(doubts: Array) -> list[Misfit]:
    """Read that column, on the host."""
    numbered = enumerate(map(Doubt, doubts[:, 0].astype(int)))
    return [Misfit(index, _MESSAGES[doubt]) for index, doubt in numbered if doubt]
