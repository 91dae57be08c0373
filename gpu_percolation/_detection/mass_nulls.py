"""P-values by cluster mass: from a table for white noise, or from the user's empty images."""

import functools
import json
from dataclasses import dataclass
from importlib import resources

import numpy as np

from .._support.arrays import Array
from .channels import BlackPixels
from .mass import MassChannel
from .nulls import joint_tables

TABLE_FILE = "mass_rates.json"
LEAST_P_VALUE = 1e-300
_TAIL_ROWS = 8  # two powers of ten, whose slope continues the table
_TAIL_POWER = 4  # Only ranks what is beyond all empty images. It is not a measured law.


@dataclass(frozen=True, eq=False)
class RateTable:
    """How many clusters of white noise reach each mass, for each pixel of area.

    Heavy clusters are rare and far apart, so their number is Poisson. One table therefore serves
    every shape and mask. Edges only cut clusters, which errs on the safe side.
    """

    masses: Array  # rising
    log_rates: Array  # to base 10, falling
    channels: int  # that share alpha equally

    @classmethod
    def built_in(cls, channel: MassChannel, channels: int) -> "RateTable":
        rows = _built_in_rows()[channel.width, channel.threshold]
        return cls(np.array(rows["masses"]), np.array(rows["log_rates"]), channels)

    def rates(self, mass: Array) -> Array:
        """Interpolate in the root of the mass, and go on in a straight line beyond the table.

        The true logarithm falls as the mass itself in the end, so the line errs upwards.
        """
        roots, root = np.sqrt(self.masses), np.sqrt(mass)
        slope = np.polyfit(roots[-_TAIL_ROWS:], self.log_rates[-_TAIL_ROWS:], 1)[0]
        beyond = slope * np.maximum(root - roots[-1], 0)
        return 10.0 ** (np.interp(root, roots, self.log_rates) + beyond)

    def p_values(self, measure: Array, black: BlackPixels) -> Array:
        expected = self.channels * black.usable * black.roughness * self.rates(measure)
        return np.where(measure > 0, np.maximum(-np.expm1(-expected), LEAST_P_VALUE), 1.0)

    def doubts(self, black: BlackPixels) -> list[str]:
        return []

    def critical_size(self, alpha: float) -> None:
        """No size is critical, since mass decides."""


@functools.cache
def _built_in_rows() -> dict[tuple[float, float], dict[str, list[float]]]:
    content = json.loads(resources.files(__package__).joinpath(TABLE_FILE).read_text())
    return {(one["width"], one["threshold"]): one for one in content["channels"]}


@dataclass(frozen=True, eq=False)
class SampleTable:
    """The heaviest cluster of each of the user's empty images."""

    masses: Array  # rising
    by_rank: Array  # the p-value of a mass that is above so many of them

    @classmethod
    def jointly(cls, masses: Array) -> list["SampleTable"]:
        """Return the tables for channels in columns, measured on empty images in rows."""
        ordered = np.sort(masses, axis=0).T
        ranks = [np.searchsorted(o, column) for o, column in zip(ordered, masses.T, strict=True)]
        tables = joint_tables(np.transpose(ranks))
        every_rank = np.arange(len(masses) + 1)
        return [
            cls(column, table.by_size.host.take(every_rank, mode="clip"))
            for column, table in zip(ordered, tables, strict=True)
        ]

    def p_values(self, measure: Array, black: BlackPixels) -> Array:
        beyond = np.maximum(measure / max(self.masses[-1], 1.0), 1) ** -_TAIL_POWER
        return np.maximum(
            self.by_rank[np.searchsorted(self.masses, measure)] * beyond, LEAST_P_VALUE
        )

    def doubts(self, black: BlackPixels) -> list[str]:
        return []

    def critical_size(self, alpha: float) -> None:
        """No size is critical, since mass decides."""
