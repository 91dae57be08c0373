"""Thresholds and scores from each image's own histogram.

They depend on the pixels' values but not on where those lie. So in any independent, identically
distributed noise, every arrangement of the black pixels or the scores is equally likely.
"""

import numpy as np

from .._backends import Batch, Ranked
from .._backends.rule import black
from .._clusters.engine import Engine
from .._runtime.forms import SAME, forms
from .._support.arrays import Array, namespace
from .pixels import usable_pixels

# A pixel's score is the number of these shares of brightest pixels that it belongs to, less 4.
# That is close to a normal score clipped at 1.5σ: efficient for Gaussian noise, yet bounded.
SCORE_SHARES = np.array([0.07, 0.15, 0.26, 0.39, 0.61, 0.74, 0.85, 0.93])
CUTS = len(SCORE_SHARES)
SCORES = np.arange(-4, 5)
SCORE_CHANCES = np.diff([0, *SCORE_SHARES, 1])
SURPLUS_HARM = 4  # Too many black pixels cost so many times the power that as many too few do.


def _leaves_ties(beyond: int, reached: int, usable: int, share: float) -> bool:
    """Tell whether leaving all the ties white does less harm than making them black."""
    wanted = max(1, int(share * usable + 0.5))
    return beyond > 0 and SURPLUS_HARM * (reached - wanted) > wanted - beyond


@forms(cpu=SAME, cuda=".ranks_cuda")
def split_at(ranked: Ranked, share: float, dark: bool) -> tuple[Array, Array]:
    """Return thresholds that take or leave all ties at one order statistic, and black counts."""
    value, beyond, reached = ranked.value[:, 0], ranked.beyond[:, 0], ranked.reached[:, 0]
    # Python's numbers are quicker than NumPy's arrays for the few images of a chunk.
    counts = beyond.tolist(), reached.tolist(), ranked.usable[:, 0].tolist()
    strict = [_leaves_ties(*own, share) for own in zip(*counts, strict=True)]
    if not any(strict):
        return value, reached
    if value.dtype.kind == "f":
        stricter = np.nextafter(value, value.dtype.type(-np.inf if dark else np.inf))
    elif value.dtype.kind == "b":
        stricter = ~value
    else:
        stricter = value - 1 if dark else value + 1
    if all(strict):
        return stricter, beyond
    return np.where(strict, stricter, value), np.where(strict, beyond, reached)


def own_threshold(batch: Batch, share: float, engine: Engine) -> tuple[Batch, Array, Array]:
    """Make about `share` of each image black. Return that batch, and black and usable counts."""
    ranked = engine.ranks(batch, [share])
    threshold, black_count = split_at.on(engine.backend_for(ranked.value))(
        ranked, share, batch.dark
    )
    cut = Batch(batch.images, threshold, batch.exclude, batch.dark)
    return cut, black_count, ranked.usable[:, 0]


def counts_at(batch: Batch) -> tuple[Array, Array]:
    """Return each image's numbers of black and of usable pixels at the batch's threshold."""
    usable = usable_pixels(batch)
    is_black = black(batch.images, batch.threshold, batch.dark) & usable
    return is_black.sum(axis=(1, 2)), usable.sum(axis=(1, 2))


@forms(cpu=".ranks_cpu", cuda=SAME)
def box_sums(values: Array, width: int) -> Array:
    """Sum over squares of an odd width, with zeros outside, by adding shifted copies."""
    xp = namespace(values)
    count, height, columns = values.shape
    rim = width // 2
    if width == 1:
        return values
    sums = xp.zeros(
        (count, height + 2 * rim, columns + 2 * rim), np.int8 if width <= 5 else np.int16
    )
    sums[:, rim:-rim, rim:-rim] = values
    for _ in range(2):
        length = sums.shape[1] - 2 * rim
        doubled, span, start, total = sums, 1, 1, sums[:, :length]
        while 2 * span <= width:
            doubled, span = doubled[:, :-span] + doubled[:, span:], 2 * span
            if width & span:
                total, start = total + doubled[:, start : start + length], start + span
        sums = total.swapaxes(1, 2)
    return sums


def box_threshold(width: int, share: float) -> int:
    """Return the least box sum that pure noise reaches with a chance of at most about `share`."""
    chances = np.ones(1)
    for _ in range(width * width):
        chances = np.convolve(chances, SCORE_CHANCES)
    at_least = np.cumsum(chances[::-1])[::-1]
    return int(np.argmax(at_least <= 1.05 * share) + SCORES[0] * width * width)
