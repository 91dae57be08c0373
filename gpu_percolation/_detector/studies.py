"""Power studies: how often an object is detected at a noise level."""

from typing import Any, NamedTuple

import numpy as np

from .._exact.known_noise import noise_model
from .._exact.thresholds import unit_object
from .._support import checks
from .._support.adoption import adopt
from .._support.arrays import Array, to_host
from .._support.trials import run_trials
from .detector import Detector


class Power(NamedTuple):
    """The share of noisy images that were detected, with its exact 95% interval."""

    rate: float
    low: float
    high: float
    trials: int


def _with_interval(hits: int, trials: int) -> Power:
    """The Clopper–Pearson interval."""
    from scipy.special import betaincinv

    low = betaincinv(hits, trials - hits + 1, 0.025) if hits else 0
    high = betaincinv(hits + 1, trials - hits, 0.975) if hits < trials else 1
    return Power(hits / trials, float(low), float(high), trials)


def square(
    shape: tuple[int, int],
    side: int,
    *,
    background_level: float = 0.0,
    object_level: float | None = None,
) -> Array:
    """Return a clean picture with a square in its middle, as float32.

    Parameters
    ----------
    shape : (height, width)
    side : int
        The square's, in pixels.
    background_level, object_level : float
        The levels without noise. The default object is 1 above the background.

    Returns
    -------
    (height, width) float32 array

    Examples
    --------
    >>> square((3, 3), 1).tolist()
    [[0.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 0.0]]
    """
    height, width = checks.image_shape(shape)
    if checks.whole_number(side, "side", 0) > min(height, width):
        raise ValueError(f"side must be at most {min(height, width)} to fit the shape, not {side}")
    picture = np.full((height, width), background_level, np.float32)
    top, left = (height - side) // 2, (width - side) // 2
    picture[top : top + side, left : left + side] = unit_object(background_level, object_level)
    return picture


def power(
    picture: Any, noise: Any, *, detector: Detector | None = None, trials: int = 400, seed: int = 0
) -> Power:
    """Add noise to a clean picture many times, and return how often it is detected.

    Parameters
    ----------
    picture : (H, W) array
    noise : float or scipy.stats distribution
        In the picture's units.
    detector : Detector, optional
        The default knows the noise, and expects a background of 0 and an object of 1.
    trials, seed : int

    Returns
    -------
    Power
        The detected share, with its exact 95% interval.

    Examples
    --------
    >>> power(square((64, 64), 30), 1.0, trials=50).rate
    1.0
    """
    clean = np.asarray(to_host(adopt(picture, "picture")))
    model = noise_model(noise)
    checks.images(clean, "picture")
    if clean.ndim != 2:
        raise ValueError(f"picture must be one image of shape (H, W), not {clean.shape}")
    trials = checks.whole_number(trials, "trials")
    seed = checks.seed(seed)
    shape = clean.shape[0], clean.shape[1]
    judge = (detector or Detector(shape, noise=noise, object_level=1))._unchecked()
    detected = np.zeros(trials, bool)

    def work(trial: int, rng: np.random.Generator) -> None:
        detected[trial] = judge.detect(clean + model.sample(clean.shape, rng)).detected

    run_trials("adding noise", trials, seed, clean.size, work)
    return _with_interval(int(detected.sum()), trials)


def smallest_square(
    shape: tuple[int, int],
    noise: Any,
    *,
    rate: float = 0.8,
    detector: Detector | None = None,
    background_level: float = 0.0,
    object_level: float | None = None,
    trials: int = 400,
    seed: int = 0,
) -> tuple[int, dict[int, Power]]:
    """Return the least side of a square detected at this rate, and the power of each side tried.

    Parameters
    ----------
    shape, background_level, object_level
        As in `square`.
    rate : float
        The share of noisy images in which it must be detected.
    noise, detector, trials, seed
        As in `power`.

    Returns
    -------
    side : int
        In pixels.
    tried : dict
        The `Power` of each side that the search tried.

    Examples
    --------
    >>> side, tried = smallest_square((64, 64), 1.0, rate=0.9, trials=50)
    >>> tried[side].rate >= 0.9 > tried[side - 1].rate
    True
    """
    rate = checks.probability(rate, "rate")
    most = min(checks.image_shape(shape))
    object_level = unit_object(background_level, object_level)
    levels: dict[str, Any] = {"background_level": background_level, "object_level": object_level}
    detector = detector or Detector(shape, noise=noise, **levels)
    tried: dict[int, Power] = {}

    def is_enough(side: int) -> bool:
        tried[side] = power(
            square(shape, side, **levels), noise, detector=detector, trials=trials, seed=seed
        )
        return tried[side].rate >= rate

    low, high = 0, min(4, most)
    while not is_enough(high):
        if high == most:
            raise ValueError(
                f"even a square of side {most} is detected at a rate of only "
                f"{tried[most].rate:.2f}; "
                "ask for a lower rate, or use less noise or a larger shape"
            )
        low, high = high, min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high, dict(sorted(tried.items()))
