"""Give noise of any distribution a Gaussian one, by the ranks of its pixels."""

from dataclasses import dataclass, replace

import numpy as np

from .._clusters.engine import Engine
from .._noise import robust
from .._noise.windows import smoothed, widened
from .._support.arrays import Array
from .background import spread_image
from .plain_objects import SOFT_EDGE
from .step import Prepared, each_image
from .surface import blocks_of

MOST_SCORE = 3.0  # Bounds what one hot pixel can add to a cluster.
_BINS, _REACH = 1024, 8.0  # The histogram spans so many σ to each side.
_DETAIL_WIDTHS = (0.8, 1.6)  # Objects have little between these two smoothings.
_RINGING = 3  # pixels


def _evened(image: Array, background: Array) -> Array:
    """Divide by a smooth σ. Every pixel now helps to fit it, since they are independent."""
    sigma = robust.spread(robust.sample(image, background))
    if not sigma:
        return np.zeros_like(image)
    image, blocks = image / np.float32(sigma), blocks_of(image.shape)
    squares, share = blocks.means(np.minimum(image * image, MOST_SCORE**2), background)
    weights = share * (share >= 0.25)
    image /= spread_image(blocks, np.sqrt(squares), weights, rounds=0)
    # Resampling blurs some places more than others, and those would stand out once smoothed.
    clipped = image.clip(-MOST_SCORE, MOST_SCORE) * background
    detail = np.abs(smoothed(clipped, _DETAIL_WIDTHS[0]) - smoothed(clipped, _DETAIL_WIDTHS[1]))
    coarse = spread_image(blocks, blocks.means(detail, background)[0], weights * (share > 0.9), 0)
    typical = robust.median(robust.sample(coarse, background, 2048)) or 1.0
    return image / np.maximum(coarse / np.float32(typical), 1)


def _normal_scores(image: Array, exclude: Array, blatant: Array, background: Array) -> tuple[Array]:
    from scipy.special import ndtri

    image = _evened(image, background)
    bins = ((image + _REACH) * (_BINS / (2 * _REACH))).clip(0, _BINS - 1).astype(np.int16)
    counts = np.bincount(bins[background], minlength=_BINS)
    below = (np.cumsum(counts) - counts / 2 + 0.5) / (counts.sum() + 1)
    scores = ndtri(below).clip(-MOST_SCORE, MOST_SCORE).astype(np.float32).take(bins)
    if blatant.any():  # Whitening rings at a sharp edge, and hollows what is inside it.
        near = widened(blatant != 0, _RINGING) | (widened(blatant != 0, SOFT_EDGE) & ~background)
        scores = scores * ~near
    return (scores * ~exclude,)


@dataclass(frozen=True)
class NormalScores:
    """Gives float32 scores that are standard Gaussian in the background, and 0 where excluded.

    Blatant objects keep the scores in `blatant`, and are 0 here.
    """

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        (scores,) = each_image(
            _normal_scores, batch.images, batch.exclude, batch.blatant, batch.background
        )
        return replace(batch, images=scores)
