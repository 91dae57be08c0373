"""The false alarms and the power of the exact tests."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage, spatial, stats

import gpu_percolation as gp

from .printing import row

ALPHA = 0.05
Draw = Callable[[tuple[int, ...]], np.ndarray]


class BoxScan:
    """The classic rival: the largest mean over 15×15 boxes, calibrated by simulation."""

    def __init__(self, shape: tuple[int, int], noise: Any, trials: int) -> None:
        self.noise, self.trials, self.rng = noise, trials, np.random.default_rng(1)
        self.critical = np.quantile(self._statistics(np.zeros(shape), 2 * trials), 1 - ALPHA)

    def _statistics(self, clean: np.ndarray, trials: int) -> np.ndarray:
        noisy = (clean + self.noise.rvs(clean.shape, random_state=self.rng) for _ in range(trials))
        return np.array([ndimage.uniform_filter(image, 15)[7:-7, 7:-7].max() for image in noisy])

    def rate(self, clean: np.ndarray) -> float:
        return float((self._statistics(clean, self.trials) > self.critical).mean())


def crack(shape: tuple[int, int]) -> np.ndarray:
    """A wavy line about 500 pixels long and 3 wide."""
    along = np.linspace(20, 430, 3000)
    line = spatial.KDTree(np.c_[225 + 60 * np.sin((along - 20) * np.pi / 200), along])
    return line.query(np.moveaxis(np.indices(shape), 0, -1), distance_upper_bound=2)[0] <= 1.46


def power(trials: int) -> None:
    shape = (450, 450)
    pictures = [gp.square(shape, 12), gp.square(shape, 15), crack(shape)]
    row("Noise", "Test", "12×12", "15×15", f"crack of {pictures[2].sum()} pixels")
    multiscale = gp.Detector(shape, multiscale=True)
    for name, noise in (
        ("Gaussian, σ = 1.8", stats.norm(0, 1.8)),
        ("Cauchy, scale 1", stats.cauchy()),
    ):
        for test, detector in (
            ("the paper's", gp.Detector(shape, noise=noise, object_level=1)),
            ("multiscale", multiscale),
        ):
            row(
                name,
                test,
                *(gp.power(one, noise, detector=detector, trials=trials).rate for one in pictures),
            )
        row(name, "box scan", *map(BoxScan(shape, noise, trials).rate, pictures))


def _warned(detector: gp.Detector, image: np.ndarray) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        detector.detect(image)
    return bool(caught)


def level(trials: int) -> None:
    shape, rng = (200, 200), np.random.default_rng(0)
    y, x = np.indices(shape) / shape[0]

    def blurred(width: float) -> Draw:
        return lambda size: ndimage.gaussian_filter(rng.normal(size=size), (0, width, width))

    def rate(detector: gp.Detector, draw: Draw, count: int) -> float:
        return float(
            np.mean([detector.detect(draw((20, *shape))).detected for _ in range(-(-count // 20))])
        )

    def table(draws: dict[str, Draw], settings: dict[str, dict[str, Any]], count: int) -> None:
        row("Noise", *settings, "warned")
        detectors, checking = (
            [gp.Detector(shape, check=False, **one) for one in settings.values()],
            gp.Detector(shape),
        )
        for name, draw in draws.items():
            warned = np.mean([_warned(checking, draw((1, *shape))) for _ in range(trials)])
            row(name, *(rate(detector, draw, count) for detector in detectors), float(warned))

    independent: dict[str, Draw] = {
        "Gaussian": rng.standard_normal,
        "Cauchy": rng.standard_cauchy,
        "uniform": rng.random,
        "exponential": rng.standard_exponential,
        "Poisson, mean 0.5": lambda size: rng.poisson(0.5, size),
        "8-bit, σ = 1.2 levels": lambda size: rng.normal(100, 1.2, size).round().astype(np.uint8),
        "Gaussian, 10% NaN": lambda size: np.where(
            rng.random(size) < 0.1, np.nan, rng.normal(size=size)
        ),
        "Gaussian, correlation 0.09": blurred(0.4),
    }
    table(
        independent,
        {"default": {}, "either": {"polarity": "either"}, "multiscale": {"multiscale": True}},
        4 * trials,
    )
    uneven: dict[str, Draw] = {
        "slope of 20σ": lambda size: rng.normal(size=size) + 20 * x,
        "bump of 5σ": lambda size: (
            rng.normal(size=size) + 5 * np.exp(-5 * ((x - 0.5) ** 2 + (y - 0.4) ** 2))
        ),
        "row bands of 1σ": lambda size: rng.normal(size=size) + rng.normal(size=(*size[:2], 1)),
        "Poisson, mean 5 to 25": lambda size: rng.poisson(5 + 20 * x, size),
    }
    both = {"flatten": True, "multiscale": True}
    table(
        uneven, {"default": {}, "flatten": {"flatten": True}, "flatten, multiscale": both}, trials
    )
    row("Blur", "from 200 frames", "from 1 frame")
    for width in (0.4, 1, 2):
        draw, repeats = blurred(width), max(1, trials // 40)
        fitted = [
            [
                gp.Detector.from_empty(draw((n, *shape)), trials=400, check=False)
                for _ in range(repeats)
            ]
            for n in (200, 1)
        ]
        row(
            f"{width} pixels",
            *(float(np.mean([rate(one, draw, 100) for one in group])) for group in fitted),
        )
