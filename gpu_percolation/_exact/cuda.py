"""The size test on the device. All of a detector's tables lie there, so nothing waits."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import cupy
import numpy as np

from .._inference.channels import NOT_KEPT, Channel
from .._inference.cuda import Outputs
from .._inference.measuring import Measures, measure_channels, stacked
from .._inference.step import Prepared
from .._inference.verdicts import DecisionRule, Decisions, NullTable
from .._labelling.cuda import largest_in_words
from .._labelling.engine import Engine
from .._labelling.oracle import Ranked
from .._numerics.pixels import float_type
from .._runtime.batch import Batch
from .._runtime.cuda import arguments
from .._runtime.cuda.loader import THREADS, WARPS, blocks_for, launch
from .._runtime.rule import rule_for_all
from .._support.arithmetic import ceil_div
from .._support.arrays import Array, to_device_of
from .._support.resident import Resident
from . import size_test
from .count_tables import CountTables, StepTable
from .flatten import SPREAD_DEGREE, pooling_step
from .mesh import MAX_DEGREE, SAMPLES, STIFF, TAPS, Mesh
from .nulls import SizeTable
from .rank_scores import SCORE_SHARES, can_have_gaps
from .size_channel import SizeChannel

_START, _AFTER_ROWS, _AFTER_COLUMNS, _FINISH = map(np.int32, range(4))  # As in flatten.cu.
# Working memory for each image, which `Image` and `State` in flatten.cu lay out.
BLOCK_ARRAYS = 7
LINE_ARRAYS = 4
_STATE_WORDS = 4


def flatten(batch: Batch, mesh: Mesh) -> tuple[Array, Array]:
    """It takes nine launches, whatever the images hold."""
    (count, height, width), dtype = batch.images.shape, batch.images.dtype
    real = float_type(dtype)
    rows = mesh.rows
    columns = mesh.columns
    blocks = mesh.shape[0] * mesh.shape[1]
    pooled = ceil_div(blocks * SAMPLES, pooling_step(mesh))
    tables = [table.to_device_of(batch.images) for table in mesh.resident_tables[real]]
    counts = mesh.terms_up_to[[1, STIFF, SPREAD_DEGREE, MAX_DEGREE]]
    axes = rows.blocks, rows.size, rows.margin, columns.blocks, columns.size, columns.margin
    numbers = height, width, *axes, mesh.local, pooling_step(mesh), *counts

    residuals, units = cupy.empty(batch.images.shape, real), cupy.empty(batch.images.shape, real)
    profiles = (count, max(1, rows.blocks - TAPS + 1), width, TAPS)
    memory = (
        residuals,
        units,
        cupy.empty((count, _STATE_WORDS)),
        cupy.empty((count, BLOCK_ARRAYS, blocks)),
        cupy.empty((count, pooled), real),
        cupy.empty((count, LINE_ARRAYS, height + width), real),
        cupy.empty(profiles, real),
        cupy.empty(profiles, real),
    )
    shared = (
        arguments.unthresholded(batch),
        arguments.struct(np.int32, *numbers),
        arguments.addresses(*tables),
        arguments.addresses(*memory),
    )

    def run(kernel: str, blocks_an_image: int, *own: Array) -> None:
        launch("exact/flatten.cu", kernel, count * blocks_an_image, *shared, *own, pixel=dtype)

    for_rows, for_columns = ceil_div(height, WARPS), ceil_div(width, 32)
    run("fit", 1, _START)
    run("measure_rows", for_rows)
    run("fit", 1, _AFTER_ROWS)
    run("measure_columns", for_columns)
    run("fit", 1, _AFTER_COLUMNS)
    run("measure_blocks", ceil_div(blocks, WARPS))
    run("fit", 1, _FINISH)
    run("polish_bands", for_rows + for_columns)
    run("write_residuals", for_rows)
    return residuals, units


def rank_scores(batch: Batch, cuts: Ranked) -> tuple[Array, Array | None]:
    count, dtype = len(batch.images), batch.images.dtype
    height, width, blocks = arguments.rows(batch)
    scores = cupy.empty(batch.images.shape, np.int8)
    unusable = cupy.empty(scores.shape, bool) if can_have_gaps(batch) else None
    launch(
        "exact/scores.cu",
        "rank_scores",
        count * blocks,
        arguments.unthresholded(batch),
        *np.array([height, width, blocks], np.int32),
        arguments.struct(np.int64, *rule_for_all(dtype)),
        arguments.struct(np.float64, *SCORE_SHARES),
        arguments.addresses(*cuts),
        scores,
        np.int64(arguments.address(unusable)),
        pixel=dtype.itemsize,
    )
    return scores, unusable


def split_at(ranked: Ranked, share: float, dark: bool) -> tuple[Array, Array]:
    count, dtype = len(ranked.value), ranked.value.dtype
    thresholds, black = cupy.empty(count, dtype), cupy.empty(count, np.int64)
    everything = arguments.struct(np.int64, *rule_for_all(dtype))
    settings = np.float64(share), np.int32(dark), everything, np.int32(count)
    launch(
        "exact/verdicts.cu",
        "own_thresholds",
        blocks_for(count),
        *ranked,
        *settings,
        thresholds,
        black,
        pixel=dtype.itemsize,
    )
    return thresholds, black


# What one launch can take, which is all that `multiscale` asks for.
MAX_BOX_WIDTH = 11  # pixels
MAX_CHANNELS = 10  # five scales in both polarities


def _fit_one_launch(channels: Sequence[Channel]) -> bool:
    return len(channels) <= MAX_CHANNELS and all(
        isinstance(one, SizeChannel)
        and one.is_fixed
        and isinstance(one.threshold, int)
        and one.width in range(1, MAX_BOX_WIDTH + 1, 2)
        for one in channels
    )


def _largest_of_boxes(scores: Batch, channels: Sequence[Channel], connectivity: int) -> Array:
    """Return the sizes, with channels in rows.

    One launch thresholds the box sums of all the channels, which are then labelled as one batch.
    """
    shape = scores.images.shape
    tiles = arguments.tiles_in(scores.images.shape)
    boxes = np.zeros((MAX_CHANNELS, 3), np.int32)
    for box, channel in zip(boxes, cast(Sequence[SizeChannel], channels), strict=False):
        box[:] = channel.width // 2, (channel.threshold or 0) + channel.dark, channel.dark
    words = cupy.empty((len(channels) * shape[0], tiles, THREADS), np.uint32)
    launch(
        "exact/scores.cu",
        "threshold_boxes",
        shape[0] * tiles,
        arguments.unthresholded(scores),
        arguments.grid(shape, connectivity),
        arguments.struct(np.int32, *boxes.ravel()),
        np.int32(len(channels)),
        words,
    )
    return largest_in_words(words, shape, connectivity).reshape(len(channels), -1)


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
        tables = [array.to_device_of(measures.size) for array in self.arrays]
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
        detected, size, p_value, blind = (to_device_of(one, measures.size) for one in on_host[:4])
        return Decisions(detected, size, p_value, blind, on_host.channels)
    if rule not in _packed_tables:
        _packed_tables.setdefault(rule, PackedTables.of(rule.tables))
    return _packed_tables[rule].judge(rule, measures)


def measure_sizes(batch: Prepared, channels: Sequence[Channel], engine: Engine) -> Measures:
    if not _fit_one_launch(channels):
        return measure_channels(batch, channels, engine)
    size = _largest_of_boxes(batch, channels, engine.connectivity)
    return Measures([NOT_KEPT] * len(channels), size, size)
