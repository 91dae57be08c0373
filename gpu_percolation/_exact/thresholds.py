"""The paper's Step 0: a threshold that leaves the background subcritical, but not the object."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._labelling.lattice import CRITICAL_P
from .._support import checks, misfit
from .._support.arrays import Array, Floats
from .known_noise import Noise, noise_model

# Nearer the critical value than this, chance clusters grow faster than the object's do.
_MAX_OF_CRITICAL = 0.67
_CRITERIA = ("power", "distance", "sign")
# For σ in this range, the paper's object of 1 gives a threshold that suits other objects too.
_UNIT_SIGMAS = (0.5, 2.2)
_ONE_SIGMA_SHARES = np.array([0.15865525393145707, 0.8413447460685429])


def _usual_contrast(noise: Noise) -> float:
    """Return how far above the background an object is taken to be, if its level is not given."""
    sigma = float(f"{np.ptp(noise.quantile(_ONE_SIGMA_SHARES)) / 2:.9g}")
    if noise.discrete:
        return 1.0 if sigma <= _UNIT_SIGMAS[1] else float(round(sigma))
    return 1.0 if _UNIT_SIGMAS[0] <= sigma <= _UNIT_SIGMAS[1] else sigma


def unit_object(background_level: Any, object_level: Any) -> Any:
    """Return the object's level, for the callers whose default is the paper's: 1 brighter."""
    if object_level is None:
        return checks.finite_number(background_level, "background_level") + 1
    return object_level


@dataclass(frozen=True)
class Contrast:
    """Known noise on a background, and an object that is brighter or darker than it."""

    noise: Noise
    background: float
    object: float
    critical_p: float

    @classmethod
    def checked(
        cls, noise: Any, background_level: Any, object_level: Any, connectivity: Any
    ) -> "Contrast":
        background = checks.finite_number(background_level, "background_level")
        model = noise_model(noise)
        level = (
            background + _usual_contrast(model)
            if object_level is None
            else checks.finite_number(object_level, "object_level")
        )
        if level == background:
            raise ValueError("object_level equals background_level; give the object's own level")
        return cls(model, background, level, CRITICAL_P[checks.connectivity(connectivity)])

    @property
    def dark(self) -> bool:
        return self.object < self.background

    def mirrored(self) -> "Contrast":
        return Contrast(
            self.noise, self.background, 2 * self.background - self.object, self.critical_p
        )

    def black_shares(self, thresholds: Any) -> tuple[Array, Array]:
        """Return the chances that a background pixel and an object pixel are black."""
        chance = self.noise.at_most if self.dark else self.noise.at_least
        values = np.asarray(thresholds, float)
        return chance(values - self.background), chance(values - self.object)

    def interval(self) -> tuple[float, float]:
        edge = float(
            self.noise.quantile(np.array(self.critical_p if self.dark else 1 - self.critical_p))
        )
        return min(self.background, self.object) + edge, max(self.background, self.object) + edge

    def _candidates(self) -> Floats:
        """Return thresholds to try, nearest first to the one halfway between the two levels."""
        noise = self.noise.quantile(np.linspace(0, 1, 401)[1:-1])
        middle = (self.background + self.object) / 2 + noise[len(noise) // 2]
        values = np.unique([noise + self.background, noise + self.object])
        if self.noise.discrete:  # Between the atoms, rounding cannot change a pixel's colour.
            values = (values[1:] + values[:-1]) / 2
        else:
            low, high = self.interval()
            ends = [low + 1e-6 * (high - low), high - 1e-6 * (high - low)]
            values = np.concatenate(
                [[middle], values, np.linspace(low, high, 201)[1:-1].tolist() + ends]
            )
        return values[np.argsort(np.abs(values - middle), kind="stable")]

    def best_threshold(self, criterion: str = "power") -> float:
        values, critical = self._candidates(), self.critical_p
        empty, filled = self.black_shares(values)
        gap, feasible = filled - empty, (empty < critical) & (filled > critical)
        if criterion == "distance" and feasible.any():
            return float(
                values[np.argmax(feasible * ((empty - critical) ** 2 + (filled - critical) ** 2))]
            )
        if criterion == "sign" and feasible.any():
            off_centre = np.abs(values - np.mean(self.interval()))
            return float(values[np.argmin(np.where(feasible, off_centre, np.inf))])
        feasible &= filled - critical >= 0.05 * gap
        calm = empty <= _MAX_OF_CRITICAL * critical
        if (feasible & calm).any():
            merit = np.where(feasible & calm, gap, -1)
        else:
            merit = (
                np.where(feasible, -empty, -2) if feasible.any() else np.where(calm, gap, -empty)
            )
        return float(values[np.argmax(merit >= merit.max() - 1e-9)])

    def warn_unless_feasible(self, threshold: float, chosen_by_user: bool) -> None:
        if self.is_feasible(threshold):
            return
        empty, filled = self.black_shares(threshold)
        low, high = self.interval()
        shares = (
            f"{float(empty):.3g} of the background and {float(filled):.3g} of the object are "
            "black, "
            f"and the critical {self.critical_p:.3g} should lie between"
        )
        if chosen_by_user and self.is_feasible(self.best_threshold()):
            cure = f"choose one between {low:.4g} and {high:.4g}, or leave it out"
            misfit.warn(
                f"threshold {threshold:.4g} is not feasible: {shares}. Power is lost; {cure}."
            )
        else:
            misfit.warn(
                f"no threshold is feasible for this noise and these levels: at {threshold:.4g}, "
                f"{shares}. Power is lost; check object_level, or use multiscale=True."
            )

    def is_feasible(self, threshold: float) -> bool:
        empty, filled = self.black_shares(threshold)
        return bool(empty < self.critical_p < filled)


def feasible_interval(
    noise: Any,
    *,
    background_level: float = 0.0,
    object_level: float | None = None,
    connectivity: int = 4,
) -> tuple[float, float]:
    """Return the ends of the interval of thresholds that meet the paper's (8) and (9).

    Parameters
    ----------
    noise, background_level, object_level, connectivity
        As in `Detector`, but the default object is 1 above the background.

    Returns
    -------
    low, high : float

    Examples
    --------
    >>> [round(end, 4) for end in feasible_interval(1.8)]
    [-0.4223, 0.5777]
    """
    object_level = unit_object(background_level, object_level)
    return Contrast.checked(noise, background_level, object_level, connectivity).interval()


def choose_threshold(
    noise: Any,
    *,
    criterion: str = "power",
    background_level: float = 0.0,
    object_level: float | None = None,
    connectivity: int = 4,
) -> float:
    """Return a feasible threshold, or warn that there is none.

    `criterion` is "power" (the default of `Detector`), "distance" (the paper's (10), which tends to
    the interval's edge) or "sign" (its (11), which is constant on the interval: the middle is
    returned). For the paper's two, the default object is 1 above the background.

    Parameters
    ----------
    criterion : "power", "distance" or "sign"
    noise, background_level, object_level, connectivity
        As in `Detector`.

    Returns
    -------
    float
        In the units of the noise and the levels.

    Examples
    --------
    >>> choose_threshold(1.8)
    0.5
    """
    if criterion not in _CRITERIA:
        raise ValueError(f"criterion must be one of {_CRITERIA}, not {criterion!r}")
    if criterion != "power":
        object_level = unit_object(background_level, object_level)
    contrast = Contrast.checked(noise, background_level, object_level, connectivity)
    threshold = contrast.best_threshold(criterion)
    contrast.warn_unless_feasible(threshold, chosen_by_user=False)
    return threshold
