"""P-values by cluster mass: from a table for white noise, or from the user's empty images."""

import functools
import json
from dataclasses import dataclass
from importlib import resources

import numpy as np

from .._inference.channels import BlackPixels
from .._support.arrays import Array
from .._support.resident import Resident
from .mass import MassChannel

TABLE_FILE = "mass_rates.json"
MIN_P_VALUE = 1e-300
_NO_CLUSTER = 20.0  # as a logarithm, more clusters than any image has
_TAIL_ROWS = 8  # two powers of ten, whose slope continues the table
_TAIL_POWER = 2  # Only ranks what is beyond all empty images. It is not a measured law.


@dataclass(frozen=True, eq=False)
class RateTable:
    """How many clusters of white noise reach each mass, for each pixel of area.

    Heavy clusters are rare and far apart, so their number is Poisson. One table therefore serves
    every shape and mask. Edges only cut clusters, which errs on the safe side.
    """

    masses: Array  # rising
    log_rates: Array  # to base 10, falling
    share: float  # of alpha, that this table's channel may spend

    @classmethod
    def built_in(cls, channel: MassChannel, share: float) -> "RateTable":
        rows = _built_in_rows()[channel.width, channel.threshold]
        return cls(np.array(rows["masses"]), np.array(rows["log_rates"]), share)

    @functools.cached_property
    def tail_slope(self) -> float:
        roots = np.sqrt(self.masses[-_TAIL_ROWS:])
        return float(np.polyfit(roots, self.log_rates[-_TAIL_ROWS:], 1)[0])

    @functools.cached_property
    def resident(self) -> Resident:
        """The curve that is interpolated, for a device."""
        return Resident(np.array([np.sqrt(self.masses), self.log_rates]))

    def log_expected(self, mass: Array, black: BlackPixels) -> Array:
        """Return how many clusters so heavy an empty image has, as a logarithm to base 10.

        It interpolates in the root of the mass, and goes on in a straight line beyond the table.
        The true logarithm falls as the mass itself in the end, so the line errs upwards.
        """
        assert black.usable is not None and black.roughness is not None
        roots, root = np.sqrt(self.masses), np.sqrt(mass)
        log_rate = np.interp(root, roots, self.log_rates)
        log_rate += self.tail_slope * np.maximum(root - roots[-1], 0)
        places = np.maximum(black.usable * black.roughness / self.share, 1e-3)
        return np.where(mass > 0, np.log10(places) + log_rate, _NO_CLUSTER)

    def p_values(self, measure: Array, black: BlackPixels) -> Array:
        expected = 10.0 ** self.log_expected(measure, black)
        return np.maximum(-np.expm1(-expected), MIN_P_VALUE)

    def is_blind(self, black: BlackPixels) -> bool:
        return False

    def critical_size(self, alpha: float) -> None:
        """No size is critical, since mass decides."""


@functools.cache
def _built_in_rows() -> dict[tuple[float, float], dict[str, list[float]]]:
    content = json.loads(resources.files(__package__).joinpath(TABLE_FILE).read_text())
    return {(one["width"], one["threshold"]): one for one in content["channels"]}


@dataclass(frozen=True, eq=False)
class SampleTable:
    """Ranks a cluster's rarity in white noise among those of the user's empty images."""

    rates: RateTable
    empties: Array  # rising: the least `log_expected` of each empty image, in any channel

    @functools.cached_property
    def resident(self) -> Resident:
        return Resident(self.empties)

    def p_values(self, measure: Array, black: BlackPixels) -> Array:
        rarity = self.rates.log_expected(measure, black)
        rank = np.searchsorted(self.empties, rarity, side="right")
        beyond = 1 + np.maximum(self.empties[0] - rarity, 0)
        return (1 + rank) / (1 + len(self.empties)) / beyond**_TAIL_POWER

    def is_blind(self, black: BlackPixels) -> bool:
        return False

    def critical_size(self, alpha: float) -> None:
        """No size is critical, since mass decides."""
