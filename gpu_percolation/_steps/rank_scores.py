"""Replace pixels by nine scores, whose chances are the same in any independent noise."""

from dataclasses import dataclass, replace

import numpy as np

from .._clusters.stack import Engine
from .._noise.pixels import per_image, usable_pixels
from .._noise.ranks import SCORE_SHARES, SCORES, dither
from .._support.arrays import namespace
from .step import Prepared


@dataclass(frozen=True)
class RankScores:
    """Gives int8 scores with chances SCORE_CHANCES, ties split at random, and 0 where unusable."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        images, xp = batch.images, namespace(batch.images)
        cuts = [engine.rank(batch, share) for share in SCORE_SHARES]
        tied = np.any([cut.reached - cut.beyond > 1 + cut.usable / 4000 for cut in cuts], axis=0)
        chance = dither(images, cuts) if tied.any() else None
        scores = xp.full(images.shape, SCORES[0], np.int8)
        for share, cut in zip(SCORE_SHARES, cuts, strict=True):
            value = per_image(cut.value, images)
            if chance is None:
                scores += images >= value
            else:
                lacking = share * cut.usable - cut.beyond
                lucky_share = np.where(tied, lacking / np.maximum(1, cut.reached - cut.beyond), 1)
                lucky = chance < per_image(lucky_share.astype(np.float32), images)
                scores += (images > value) | ((images == value) & lucky)
        usable = usable_pixels(batch)
        varied = (cuts[0].beyond > 0) | (cuts[0].reached < cuts[0].usable)
        scores *= usable & per_image(varied, images)
        return replace(batch, images=scores, exclude=~usable)
