"""Replace pixels by nine scores, whose chances are the same in any independent noise."""

from dataclasses import dataclass, replace

import numpy as np

from .._inference.step import Prepared
from .._labelling.engine import Engine
from .._labelling.oracle import Ranked
from .._numerics.dither import CHANCE_BITS, chances, scrambled
from .._numerics.pixels import usable_pixels
from .._runtime.batch import Batch
from .._runtime.forms import forms
from .._support.arrays import Integers, Mask

# A pixel's score is the number of these shares of brightest pixels that it belongs to, less 4.
# That is close to a normal score clipped at 1.5σ: efficient for Gaussian noise, yet bounded.
SCORE_SHARES = np.array([0.07, 0.15, 0.26, 0.39, 0.61, 0.74, 0.85, 0.93])
CUTS = len(SCORE_SHARES)
SCORES = np.arange(-4, 5)
SCORE_CHANCES = np.diff([0, *SCORE_SHARES, 1])
PIXELS_FOR_A_TIE = 4000  # Fewer ties than one in so many pixels hardly move a score's chance.


def can_have_gaps(batch: Batch) -> bool:
    return batch.exclude is not None or batch.images.dtype.kind == "f"


def tie_rules(cuts: Ranked) -> tuple[Integers, Integers, Mask]:
    """Return for each image how ties are split, and whether its pixels vary at all.

    A pixel that equals a cut passes it if its chance is below that cut's luck. The chances come
    from a salt, which differs between images, yet repeats for the same image.
    """
    equal = cuts.reached - cuts.beyond
    tied = (PIXELS_FOR_A_TIE * (equal - 1) > cuts.usable).any(axis=1, keepdims=True)
    lucky_share = (SCORE_SHARES * cuts.usable - cuts.beyond) / np.maximum(1, equal)
    luck = (np.where(tied, lucky_share.clip(0, 1), 1) * 2**CHANCE_BITS).astype(np.int32)
    salt = scrambled(((cuts.beyond + 2 * equal) @ np.arange(1, len(SCORES))).astype(np.uint32))
    return luck, salt, equal[:, 0] < cuts.usable[:, 0]


@forms(cpu=".cpu.rank_scores", cuda=".cuda")
def rank_scores(batch: Batch, cuts: Ranked) -> tuple[Integers, Mask | None]:
    """Return the scores, and the pixels that are not usable, or None if there can be none."""
    scores = np.full(batch.images.shape, SCORES[0], np.int8)
    usable = usable_pixels(batch)
    for image, own, values, luck, salt, varied in zip(
        batch.images, scores, cuts.value, *tie_rules(cuts), strict=True
    ):
        chance = chances(image.shape, salt)
        for value, lucky_below in zip(values, luck, strict=True):
            own += (image > value) | ((image == value) & (chance < lucky_below))
        own *= varied
    return scores * usable, ~usable if can_have_gaps(batch) else None


@dataclass(frozen=True)
class RankScores:
    """Gives int8 scores with chances SCORE_CHANCES, ties split at random, and 0 where unusable."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        cuts = engine.ranks(batch, SCORE_SHARES.tolist())
        scores, unusable = rank_scores.on(engine.backend_for(batch.images))(batch, cuts)
        return replace(batch, images=scores, exclude=unusable)


def box_threshold(width: int, share: float) -> int:
    """Return the least box sum that pure noise reaches with a chance of at most about `share`."""
    chances = np.ones(1)
    for _ in range(width * width):
        chances = np.convolve(chances, SCORE_CHANCES)
    at_least = np.cumsum(chances[::-1])[::-1]
    return int(np.argmax(at_least <= 1.05 * share) + SCORES[0] * width * width)
