"""The adaptive test's channels and tables in a detector's file."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from .._inference.verdicts import NullTable
from .._support import archive, checks
from .._support.archive import Arrays, Fields
from .._support.arrays import Array
from .mass import MassChannel
from .mass_nulls import RateTable, SampleTable

# Of a smoothing, in pixels. Others show that the file is damaged.
_MIN_WIDTH = 0.1
_MAX_WIDTH = 64


def saved_channel(channel: MassChannel) -> Fields:
    return {
        "dark": channel.dark,
        "threshold": channel.threshold,
        "width": channel.width,
        "draws_in_tails": channel.draws_in_tails,
    }


def loaded_channel(fields: Fields) -> MassChannel:
    if not (_MIN_WIDTH <= fields["width"] <= _MAX_WIDTH and 0 < fields["threshold"] < np.inf):
        raise ValueError("a channel's width or threshold is out of range")
    return MassChannel(
        dark=archive.flag(fields["dark"], "dark"),
        threshold=fields["threshold"],
        width=fields["width"],
        draws_in_tails=archive.flag(fields["draws_in_tails"], "draws_in_tails"),
    )


def saved_tables(tables: Sequence[NullTable]) -> Arrays:
    arrays = {}
    for number, table in enumerate(tables):
        if isinstance(table, SampleTable):
            arrays["empties"], table = table.empties, table.rates
        rates = cast(RateTable, table)
        arrays[f"masses_{number}"] = rates.masses
        arrays[f"rates_{number}"] = rates.log_rates
        arrays[f"share_{number}"] = np.array(rates.share)
    return arrays


def _rising(values: Array) -> Array:
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError("a table is not a list of numbers")
    if (np.diff(values) < 0).any():
        raise ValueError("a table is out of order")
    return values.astype(np.float64)


def loaded_table(arrays: Arrays, number: int) -> NullTable:
    masses = _rising(arrays[f"masses_{number}"])
    log_rates = -_rising(-arrays[f"rates_{number}"])
    if len(masses) != len(log_rates) or masses[0] < 0 or masses[0] == masses[-1]:
        raise ValueError("its parts do not fit together")
    share = checks.probability(arrays[f"share_{number}"].item(), "share")
    rates = RateTable(masses, log_rates, share)
    return SampleTable(rates, _rising(arrays["empties"])) if "empties" in arrays else rates
