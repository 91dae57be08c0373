"""Give noise of any distribution a Gaussian one, by the ranks of its pixels."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._inference.step import Prepared, each_image
from .._labelling.engine import Engine
from .._numerics import robust
from .._runtime.forms import SAME, forms, has_cpu_form
from .._support.arrays import Array
from .blocks import Blocks, blocks_of
from .noise.windows import gaussian_taps, smoothed, widened
from .plain_objects import SOFT_EDGE
from .surface import Spread, standardised

MAX_SCORE = 3.0  # Bounds what one hot pixel can add to a cluster.
BINS, REACH = 1024, 8.0  # The histogram spans so many σ to each side.
DETAIL_WIDTHS = (0.8, 1.6)  # Objects have little between these two smoothings.
_FINE, _COARSE = map(gaussian_taps, DETAIL_WIDTHS)
DETAIL_TAPS = np.array([np.pad(_FINE, (len(_COARSE) - len(_FINE)) // 2), _COARSE], np.float32)
_DETAIL_ROWS = 4  # of each block
_RINGING = 3  # pixels


def detail_step(blocks: Blocks) -> int:
    """Return how many rows lie from one whose detail is measured to the next."""
    return max(1, int(blocks.rows.sizes.min()) // _DETAIL_ROWS)


@has_cpu_form(".normal_scores_cpu")
def detail(image: Array, background: Array, row_step: int) -> Array:
    """Return the size of the background's fine structure, in some of the rows."""
    clipped = image.clip(-MAX_SCORE, MAX_SCORE) * background
    finer, coarser = (smoothed(clipped, width)[::row_step] for width in DETAIL_WIDTHS)
    return np.abs(finer - coarser)


def _evened(image: Array, usable: Array, background: Array) -> Array:
    """Divide by a smooth σ. Every pixel now helps to fit it, since they are independent."""
    sigma = robust.spread(robust.sample(image, background))
    blocks = blocks_of(image.shape)
    if not sigma:
        return np.zeros_like(image)
    squares, share = blocks.means(image, background, MAX_SCORE * sigma, squared=True)
    weights = share * (share >= 0.25)
    spread = Spread.fitted(blocks, np.sqrt(squares) / sigma, weights, rounds=0)
    image = standardised(image, usable, spread=replace(spread, factor=spread.factor * sigma))
    # Resampling blurs some places more than others, and those would stand out once smoothed.
    step = detail_step(blocks)
    sizes = blocks.means(detail(image, background, step), background[::step], np.inf, row_step=step)
    coarse = Spread.fitted(blocks, sizes[0], weights * (share > 0.9), rounds=0)
    # Only the places with more of it than is typical are turned down.
    typical = robust.median(coarse.logs.at_blocks[weights > 0])
    if coarse.logs.at_blocks.max() <= typical:
        return image
    return standardised(image, usable, spread=Spread(coarse.logs, math.exp(-typical), typical))


def score_table(counts: Array) -> Array:
    """Return the Gaussian score of the middle rank in each bin of a histogram."""
    from scipy.special import ndtri

    below = (np.cumsum(counts) - counts / 2 + 0.5) / (counts.sum() + 1)
    return ndtri(below).clip(-MAX_SCORE, MAX_SCORE).astype(np.float32)


@has_cpu_form(".normal_scores_cpu")
def scores_by_rank(image: Array, background: Array, kept: Array) -> Array:
    """Return the scores of the pixels' ranks in the background, and 0 unless `kept`."""
    bins = (
        ((image.clip(-REACH, REACH) + REACH) * (BINS / (2 * REACH)))
        .clip(0, BINS - 1)
        .astype(np.int16)
    )
    return score_table(np.bincount(bins[background], minlength=BINS)).take(bins) * kept


def _one_image(
    image: Array, exclude: Array, blatant: Array, has_blatant: Array, background: Array
) -> tuple[Array]:
    kept = usable = ~exclude
    if has_blatant.any():  # Whitening rings at a sharp edge, and hollows what is inside it.
        cores = blatant != 0
        kept = usable & ~widened(cores, _RINGING) & (background | ~widened(cores, SOFT_EDGE))
    return (scores_by_rank(_evened(image, usable, background), background, kept),)


@forms(cpu=SAME, cuda=".normal_scores_cuda")
def normal_scores(batch: Prepared, engine: Engine) -> Prepared:
    arrays = batch.images, batch.exclude, batch.blatant, batch.has_blatant, batch.background
    (scores,) = each_image(engine, _one_image, *arrays)
    return replace(batch, images=scores)


@dataclass(frozen=True)
class NormalScores:
    """Gives float32 scores that are standard Gaussian in the background, and 0 where excluded.

    Blatant objects keep the scores in `blatant`, and are 0 here.
    """

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        return normal_scores.on(engine.backend_for(batch.images))(batch, engine)
