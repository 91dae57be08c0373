"""`verdicts.py` on the device: all of a detector's tables lie there, so nothing waits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import cupy
import numpy as np

from .._backends.cuda import arguments
from .._backends.cuda.loader import blocks_for, launch
from .._support.arrays import Array
from .._support.resident import Resident
from .count_tables import CountTables
from .measuring import Measures, stacked
from .nulls import NullTable, SizeTable, StepTable
from .verdicts import ChannelResult, Criterion, Judged


def _packed(tables: Sequence[StepTable]) -> list[Resident]:
    bounds = np.cumsum([0, *(len(table.sizes) for table in tables)], dtype=np.int32)
    sizes = np.concatenate([table.sizes for table in tables]).astype(np.int32)
    return list(map(Resident, (bounds, sizes, np.concatenate([t.p_values for t in tables]))))


class Outputs(NamedTuple):
    """What a kernel that judges writes: each channel's p-values, and then each image's verdict."""

    p_values: Array
    size: Array
    p_value: Array
    detected: Array
    blind: Array

    @classmethod
    def empty(cls, channels: int, count: int) -> "Outputs":
        return cls(
            p_values=cupy.empty((channels, count)),
            size=cupy.empty(count, np.int32),
            p_value=cupy.empty(count),
            detected=cupy.empty(count, bool),
            blind=cupy.empty(count, bool),
        )

    def judged(self, criterion: Criterion, measures: Measures, sizes: Array) -> Judged:
        columns = criterion.channels, criterion.tables, measures.black, sizes, self.p_values
        results = list(map(ChannelResult, *columns))
        return Judged(self.detected, self.size, self.p_value, results, self.blind)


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

    def judge(self, criterion: Criterion, measures: Measures) -> Judged:
        channels, count = measures.size.shape
        black = usable = None
        if measures.black[0].black_count is not None:
            black = stacked([one.black_count for one in measures.black])
            usable = stacked([one.usable for one in measures.black])
        tables = [array.beside(measures.size) for array in self.arrays]
        sizes = cupy.empty_like(measures.size)
        outputs = Outputs.empty(channels, count)
        launch(
            "verdicts.cu",
            "judge",
            blocks_for(count),
            arguments.addresses(measures.size, black, usable),
            arguments.struct(np.int64, *map(arguments.address, tables), *self.numbers),
            np.float64(self.share),
            np.float64(criterion.alpha),
            np.int64(min(criterion.min_size or 0, 2**62)),
            np.int32(channels),
            np.int32(count),
            arguments.addresses(sizes, *outputs),
        )
        return outputs.judged(criterion, measures, sizes)
