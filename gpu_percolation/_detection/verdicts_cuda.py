"""`size_test.py` on the device: all of a detector's tables lie there, so nothing waits."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import cupy
import numpy as np

from .._backends.cuda import arguments
from .._backends.cuda.loader import blocks_for, launch
from .._clusters.engine import Engine
from .._steps import Prepared
from .._support.arrays import beside
from .._support.resident import Resident
from . import boxes_cuda, size_test
from .channels import NOT_KEPT, Channel
from .count_tables import CountTables, StepTable
from .measuring import Measures, measure_channels, stacked
from .nulls import SizeTable
from .outputs_cuda import Outputs
from .verdicts import DecisionRule, Decisions, NullTable


def _packed(tables: Sequence[StepTable]) -> list[Resident]:
    bounds = np.cumsum([0, *(len(table.sizes) for table in tables)], dtype=np.int32)
    sizes = np.concatenate([table.sizes for table in tables]).astype(np.int32)
    return list(map(Resident, (bounds, sizes, np.concatenate([t.p_values for t in tables]))))


@dataclass(frozen=True)
class PackedTables:
    """The fields of `Tables` in verdicts.cu."""

    arrays: list[Resident]
    numbers: tuple[int, int, int] = (0, 0, 0)
    share: float = 0.0

    @classmethod
    def of(cls, tables: Sequence[NullTable]) -> "PackedTables":
        if not isinstance(counted := tables[0], CountTables):
            steps = [StepTable.of(cast(SizeTable, table).by_size) for table in tables]
            return cls([*_packed(steps), *[Resident(None)] * 3])
        counted.complete()
        levels = counted.levels if counted.simulator.lattice.sites else [0]
        entries = [counted.entry(level) for level in levels]
        distinct = {id(entry.table): entry.table for entry in entries}
        chosen = [list(distinct).index(id(entry.table)) for entry in entries]
        gains = [entry.gain for entry in entries]
        by_level = np.array(levels, np.int32), np.array(chosen, np.int32), np.array(gains)
        return cls(
            [*_packed(list(distinct.values())), *map(Resident, by_level)],
            (len(levels), counted.simulator.lattice.sites, counted.aim),
            counted.share or 0.0,
        )

    def judge(self, rule: DecisionRule, measures: Measures) -> Decisions:
        channels, count = measures.size.shape
        black = usable = None
        if measures.black[0].black_count is not None:
            black = stacked([one.black_count for one in measures.black])
            usable = stacked([one.usable for one in measures.black])
        tables = [array.beside(measures.size) for array in self.arrays]
        sizes = cupy.empty_like(measures.size)
        outputs = Outputs.empty(channels, count)
        launch(
            "exact/verdicts.cu",
            "judge",
            blocks_for(count),
            arguments.addresses(measures.size, black, usable),
            arguments.struct(np.int64, *map(arguments.address, tables), *self.numbers),
            np.float64(self.share),
            np.float64(rule.alpha),
            np.int64(min(rule.min_size or 0, 2**62)),
            np.int32(channels),
            np.int32(count),
            arguments.addresses(sizes, *outputs),
        )
        return outputs.decisions(rule, measures, sizes)


# Kept here and not in the rule, since whoever unpickles a detector may have no CuPy.
_packed_tables = weakref.WeakKeyDictionary[DecisionRule, PackedTables]()


def judge_sizes(rule: DecisionRule, measures: Measures, may_wait: bool) -> Decisions:
    """A device needs every table beforehand.

    While some are missing, a call that may wait asks the host, which simulates only those that it
    meets.
    """
    table = rule.tables[0]
    if may_wait and isinstance(table, CountTables) and not table.is_complete:
        black = [one.with_numbers_on_host() for one in measures.black]
        on_host = size_test.judge_sizes(rule, measures._replace(black=black), may_wait)
        detected, size, p_value, blind = (beside(one, measures.size) for one in on_host[:4])
        return Decisions(detected, size, p_value, blind, on_host.channels)
    if rule not in _packed_tables:
        _packed_tables.setdefault(rule, PackedTables.of(rule.tables))
    return _packed_tables[rule].judge(rule, measures)


def measure_sizes(batch: Prepared, channels: Sequence[Channel], engine: Engine) -> Measures:
    if not boxes_cuda.can_take(channels):
        return measure_channels(batch, channels, engine)
    size = boxes_cuda.largest(batch, channels, engine.connectivity)
    return Measures([NOT_KEPT] * len(channels), size, size)
