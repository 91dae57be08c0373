"""Null tables given an image's number of black pixels, for unknown noise.

Without ties that number is the one that the detector aims for, whose table is simulated. Ties or a
fixed threshold can give any other. About thirty rungs of a ladder then serve them all, so that
everything can be simulated in advance.
"""

import bisect
import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._calibration.result import RESOLVED, first_at_most
from .._calibration.tail import SMALLEST_ALPHA
from .._inference.channels import BlackPixels
from .._support.arithmetic import ceil_div
from .._support.arrays import Array, Floats, Integers
from .nulls import Simulator

_SHARE_STEPS = 256  # Neighbouring levels of black count are at most 1/256 of the pixels apart.
_LEVELS_AN_OCTAVE = 16  # black counts, so that neighbouring levels differ by 6% at most
# Rungs are evenly spaced in the log odds log(p / (critical p - p)), between these two.
_SPARSE_ODDS, _NEAR_CRITICAL_ODDS, _RUNG_SPACING = -3.3, 2.7, 0.3
# The last rungs, as shares of the pixels beyond the critical one.
_AROUND_CRITICAL = (-0.02, 0.0, 0.02, 0.045, 0.08, 0.13, 0.2, 0.3)
_GIANT = 0.25  # A cluster with this share of the black pixels is limited by the image's size.
# How many shapes a cluster of 1, 2, 3 … pixels can have: OEIS A001168, A001207 and A006770.
_SHAPES = {
    4: (1, 2, 6, 19, 63, 216, 760, 2725, 9910, 36446),
    6: (1, 3, 11, 44, 186, 814, 3652, 16689, 77359, 362671),
    8: (1, 4, 20, 110, 638, 3832, 23592, 147941, 940982, 6053180),
}
_MAX_GROWTH = {4: 4.7, 6: 6.0, 8: 7.5}  # of those numbers for one more pixel, with a margin


class StepTable(NamedTuple):
    """A table that keeps only the sizes at which the p-value changes, which are few."""

    sizes: Integers  # rising, from 0
    p_values: Floats

    @classmethod
    def of(cls, by_size: Floats) -> "StepTable":
        sizes = np.flatnonzero(np.diff(by_size, prepend=np.inf))
        return cls(sizes, by_size[sizes].astype(np.float64))

    def at(self, sizes: Array) -> Array:
        return self.p_values[self.sizes.searchsorted(sizes, side="right") - 1]

    def by_size(self) -> Array:
        return self.at(np.arange(self.sizes[-1] + 1))

    def mean(self) -> float:
        """Return the mean size of the largest cluster: the sum of the chances of sizes from 1."""
        return max(1.0, float(self.p_values[:-1] @ np.diff(self.sizes)) - 1)

    def critical_size(self, alpha: float) -> int | None:
        step = first_at_most(self.p_values, alpha)
        return None if step is None else int(self.sizes[step])


_NO_EVIDENCE = StepTable.of(np.ones(1))


class Entry(NamedTuple):
    """A cluster's p-value is that of its size times `gain`, rounded down, in the table."""

    table: StepTable
    gain: float = 1.0

    def p_values(self, sizes: Array) -> Array:
        return self.table.at(sizes if self.gain == 1 else (sizes * self.gain).astype(np.int64))


def _sparse_bound(count: int, sites: int, connectivity: int) -> StepTable:
    """Bound the chance of a cluster by the expected number of black shapes of its size.

    Where few pixels are black, that is nearly the chance itself.
    """
    shapes = list(map(float, _SHAPES[connectivity]))
    bounds = [1.0]
    all_black = 1.0
    while bounds[-1] > SMALLEST_ALPHA / 10:
        taken = len(bounds) - 1
        shapes.append(shapes[-1] * _MAX_GROWTH[connectivity])
        all_black *= (count - taken) / max(1, sites - taken)
        bounds.append(min(bounds[-1], sites * shapes[taken] * all_black))
    return StepTable.of(np.maximum(bounds, SMALLEST_ALPHA / 10))


@dataclass(eq=False)
class CountTables:
    """More black pixels make larger clusters, so a count is rounded up to a fine grid of levels.

    A level between two rungs takes the upper one's table. Its sizes are first scaled by how much
    larger the largest cluster is there on average, which is interpolated so as to err safely.
    """

    simulator: Simulator
    share: float | None  # that the detector aims for, unless it has a fixed threshold
    known: dict[int, StepTable] = field(default_factory=dict)  # simulated, by black count
    is_complete: bool = False
    _entries: dict[int, Entry] = field(default_factory=dict, repr=False)

    @functools.cached_property
    def aim(self) -> int:
        sites = self.simulator.lattice.sites
        return 0 if self.share is None else min(sites, max(1, int(self.share * sites + 0.5)))

    @functools.cached_property
    def levels(self) -> list[int]:
        """The grid passes through the aim, and is finer where few pixels are black."""
        sites = self.simulator.lattice.sites
        levels = [np.arange(1, 2 * _LEVELS_AN_OCTAVE)]
        for octave in range(1, sites.bit_length()):
            step = 1 << min(octave, max(1, sites // _SHARE_STEPS).bit_length() - 1)
            start = _LEVELS_AN_OCTAVE << octave
            first = start + (self.aim - start) % step
            levels.append(np.arange(first, min(2 * start, sites), step))
        return sorted(set(np.concatenate([*levels, [sites]]).clip(1, max(1, sites)).tolist()))

    def _log_odds(self, count: int) -> float:
        """Infinite from the critical share on."""
        lattice = self.simulator.lattice
        room = lattice.critical_p * lattice.sites - count
        return math.log(count / room) if room > 0 else math.inf

    @functools.cached_property
    def _rungs(self) -> list[int]:
        lattice = self.simulator.lattice
        anchor = self._log_odds(self.aim) if self.aim else math.inf
        anchor = anchor if math.isfinite(anchor) else 0.0
        lowest = _SPARSE_ODDS + (anchor - _SPARSE_ODDS) % _RUNG_SPACING - _RUNG_SPACING / 2
        odds = np.exp(np.arange(lowest + _RUNG_SPACING / 2, _NEAR_CRITICAL_ODDS, _RUNG_SPACING))
        shares = [*(odds / (1 + odds) * lattice.critical_p)]
        shares += [lattice.critical_p + excess for excess in _AROUND_CRITICAL]
        return sorted({max(1, round(share * lattice.sites)) for share in shares} | {self.aim} - {0})

    def _simulated(self, count: int) -> StepTable:
        if count not in self.known:
            simulator = self.simulator
            resolving = math.ceil(RESOLVED * simulator.channels / simulator.alpha)
            fewer = min(simulator.trials, max(simulator.trials // 4, resolving))
            trials = simulator.trials if count == self.aim else fewer
            share = count / simulator.lattice.sites
            self.known[count] = StepTable.of(simulator.table(share, count, trials, False)[0])
        return self.known[count]

    def _log_outside(self, count: int) -> float:
        """Return the logarithm of the share of black pixels outside a cluster of critical size."""
        table = self._simulated(count)
        critical = table.critical_size(self.simulator.alpha) or int(table.sizes[-1])
        return math.log(max(count + 1 - critical, 0.5) / count)

    def _giant_gain(self, lower: int, level: int, upper: int) -> float:
        """Match the critical sizes, where one cluster takes much of the image.

        `_log_outside` falls. The chord lies under it where it is concave, and the line through the
        next two rungs where it is convex, so the lower of the two is safe.
        """
        above = self._log_outside(upper)
        others = [lower, *[rung for rung in self._rungs if rung > upper][:1]]
        slope = min((self._log_outside(rung) - above) / (upper - rung) for rung in others)
        here = above + max(0.0, slope) * (upper - level)
        return (1 + upper * -math.expm1(above)) / (1 + level * max(0.0, -math.expm1(here)))

    def _between(self, lower: int, level: int, upper: int) -> Entry:
        table = self._simulated(upper)
        below, here, above = map(self._log_odds, (lower, level, upper))
        if above > _NEAR_CRITICAL_ODDS or table.mean() > _GIANT * upper:
            return Entry(table, self._giant_gain(lower, level, upper))
        # The logarithm of the mean is convex in the log odds, so a straight line lies above it.
        growth = max(1.0, table.mean() / self._simulated(lower).mean())
        return Entry(table, growth ** ((above - here) / (above - below)))

    def _entry(self, level: int) -> Entry:
        lattice, rungs = self.simulator.lattice, self._rungs
        if level in self.known or level in rungs:
            return Entry(self._simulated(level))
        above = bisect.bisect(rungs, level)
        if above == len(rungs):
            return Entry(_NO_EVIDENCE)
        if above == 0 or self._log_odds(level) < _SPARSE_ODDS:
            return Entry(_sparse_bound(level, lattice.sites, lattice.connectivity))
        return self._between(rungs[above - 1], level, rungs[above])

    def entry(self, level: int) -> Entry:
        """Return how to judge one of the levels, or 0: an image whose pixels are all alike."""
        if level not in self._entries:
            self._entries[level] = self._entry(level) if level else Entry(_NO_EVIDENCE)
        return self._entries[level]

    def level_of(self, black: int, usable: int) -> int:
        """Gaps only break clusters, so an image's black share carries over to the whole lattice."""
        if black in (0, usable):
            return 0
        if self.share is not None and black == int(self.share * usable + 0.5):
            return self.aim
        count = ceil_div(black * self.simulator.lattice.sites, usable)
        return self.levels[bisect.bisect_left(self.levels, count, hi=len(self.levels) - 1)]

    def _levels_of(self, black: BlackPixels) -> list[int]:
        assert black.black_count is not None and black.usable is not None
        return list(map(self.level_of, black.black_count.tolist(), black.usable.tolist()))

    def p_values(self, measure: Integers, black: BlackPixels) -> Array:
        levels = self._levels_of(black)
        if len(distinct := set(levels)) == 1:
            return self.entry(levels[0]).p_values(measure)
        p_values = np.empty(len(measure))
        for level in distinct:
            which = np.equal(levels, level)
            p_values[which] = self.entry(level).p_values(measure[which])
        return p_values

    def is_blind(self, black: BlackPixels) -> bool:
        assert black.usable is not None
        if self.share is None and np.any((black.black_count == black.usable) & (black.usable > 0)):
            return True
        tables = (self.entry(level).table for level in set(self._levels_of(black)) - {0})
        return any(one.p_values[-1] > self.simulator.alpha for one in tables)

    def complete(self) -> None:
        """Simulate every table that an image could need."""
        for level in self.levels if self.simulator.lattice.sites else ():
            self.entry(level)
        self.is_complete = True

    def critical_size(self, alpha: float) -> int | None:
        if not self.aim:
            return None
        return self._simulated(self.aim).critical_size(alpha) or self.simulator.lattice.sites + 1
