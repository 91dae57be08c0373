"""Known noise: any distribution, behind the few questions that the test asks of it."""

import math
import numbers
from statistics import NormalDist
from typing import Any

import numpy as np

from .._support.arrays import Array, Floats

_EXPECTED = "a Gaussian σ above 0, or a scipy.stats distribution such as scipy.stats.cauchy(0, 1)"


class Noise:
    """Gaussian noise. It does without scipy.stats, which takes a second to import."""

    discrete = False

    def __init__(self, sigma: float) -> None:
        self.sigma = sigma

    def at_least(self, values: Array) -> Array:
        """Return P(noise ≥ value)."""
        return np.vectorize(math.erfc)(values / (self.sigma * math.sqrt(2))) / 2

    def at_most(self, values: Array) -> Array:
        return self.at_least(-values)

    def quantile(self, shares: Floats) -> Array:
        return np.vectorize(NormalDist(0, self.sigma).inv_cdf)(shares)

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return rng.standard_normal(shape, np.float32) * np.float32(self.sigma)


class _Distribution(Noise):
    """A scipy.stats distribution, in the classic interface or the newer one."""

    def __init__(self, distribution: Any) -> None:
        self.distribution, self.classic = distribution, hasattr(distribution, "ppf")
        middle = self.quantile(np.array(0.5))
        if middle.shape or not np.isfinite(middle):
            raise ValueError("noise has invalid parameters; give one valid number for each")
        self.discrete = hasattr(distribution, "pmf") and bool(distribution.pmf(middle) > 0)

    def at_least(self, values: Array) -> Array:
        above = (self.distribution.sf if self.classic else self.distribution.ccdf)(values)
        if self.discrete and not self.classic:
            above = self.distribution.ccdf(np.floor(values))
        return np.minimum(1, above + self.distribution.pmf(values)) if self.discrete else above

    def at_most(self, values: Array) -> Array:
        # The newer interface interpolates between the whole numbers.
        stepped = self.discrete and not self.classic
        return self.distribution.cdf(np.floor(values) if stepped else values)

    def quantile(self, shares: Floats) -> Floats:
        return np.asarray(
            (self.distribution.ppf if self.classic else self.distribution.icdf)(shares)
        )

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        if self.classic:
            return self.distribution.rvs(size=shape, random_state=rng)
        return self.distribution.sample(shape, rng=rng)


def noise_model(noise: Any) -> Noise:
    if isinstance(noise, numbers.Real) and not isinstance(noise, bool):
        if not 0 < float(noise) < math.inf:
            raise ValueError(f"noise must be {_EXPECTED}, not {noise!r}")
        return Noise(float(noise))
    if not (hasattr(noise, "cdf") and (hasattr(noise, "ppf") or hasattr(noise, "icdf"))):
        raise TypeError(f"noise must be {_EXPECTED}, not {noise!r}")
    try:
        return _Distribution(noise)
    except TypeError:
        raise TypeError("noise lacks its parameters; give them, as in scipy.stats.t(3)") from None
