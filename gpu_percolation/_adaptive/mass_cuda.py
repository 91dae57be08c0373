"""`mass.py` and `mass_nulls.py` on the device, for all of a detector's channels at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import cupy
import numpy as np

from .._inference.channels import BlackPixels, Channel
from .._inference.cuda import Outputs
from .._inference.measuring import Measures
from .._inference.step import Prepared
from .._inference.verdicts import DecisionRule, Decisions, NullTable
from .._labelling.engine import Engine
from .._runtime.cuda import arguments
from .._runtime.cuda.loader import blocks_for, launch
from .._support.arithmetic import ceil_div
from .._support.arrays import Array
from . import fields_cuda
from .fields import MAX_SCALES
from .mass import MassChannel
from .mass_nulls import RateTable, SampleTable

_MAX_CHANNELS, _RECORD_WORDS = 2 * MAX_SCALES, 5  # As in rates.cuh and masses.cu.
_PIXEL_BYTES = 4


class Heaviest(NamedTuple):
    """The arrays have channels in rows and images in columns."""

    size: Array
    mass: Array
    rare: Array | None  # the number of clusters whose p-value is under 0.1


def _records(rows: list[tuple[Sequence[int], Sequence[float]]]) -> Array:
    """Return an array of structs, each of three whole numbers and two doubles."""
    words = np.zeros((_MAX_CHANNELS, _RECORD_WORDS), np.int64)
    for record, (whole, real) in zip(words, rows, strict=False):
        record[:] = *whole, *np.array(real, np.float64).view(np.int64)
    return arguments.struct(np.int64, *words.ravel())


def _channel_records(channels: Sequence[Channel], black: Sequence[BlackPixels]) -> Array:
    rows: list[tuple[Sequence[int], Sequence[float]]] = []
    for channel, one in zip(channels, black, strict=True):
        addresses = [arguments.address(a) for a in (one.batch.images, one.usable, one.roughness)]
        rows.append((addresses, [-1 if channel.dark else 1, cast(MassChannel, channel).threshold]))
    return _records(rows)


def _table_records(tables: Sequence[NullTable], like: Array) -> tuple[Array, list[Array]]:
    """Return the struct, and the arrays that it points to. Keep those until the launch."""
    rates = [one.rates if isinstance(one, SampleTable) else cast(RateTable, one) for one in tables]
    curves = [one.resident.to_device_of(like) for one in rates]
    rows: list[tuple[Sequence[int], Sequence[float]]] = [
        ([*map(arguments.address, curve), curve.shape[1]], [one.tail_slope, one.share])
        for one, curve in zip(rates, curves, strict=True)
    ]
    return _records(rows), curves


def heaviest(
    channels: Sequence[Channel],
    black: Sequence[BlackPixels],
    connectivity: int,
    tables: Sequence[NullTable] = (),
) -> Heaviest:
    """Weigh each channel's clusters. With their tables, count the rare ones too."""
    count, height, width = black[0].batch.images.shape
    fields, shape = len(channels) * count, (len(channels), count)
    words = cupy.empty((fields, height * ceil_div(width, 32)), np.uint32)
    parent, size = cupy.empty((2, fields * height * width), np.int32)
    masses = cupy.empty(len(parent), np.uint64)
    rare = cupy.empty(shape, np.int32) if tables else None
    found = Heaviest(cupy.empty(shape, np.int32), cupy.empty(shape), rare)
    sources = _channel_records(channels, black), np.int32(count)
    grid = arguments.grid((height, width), connectivity)
    forest = grid, arguments.addresses(words, parent, size, None, None)
    rates, _curves = _table_records(tables, masses)

    def run(kernel: str, blocks_a_field: int, *own: Any) -> None:
        launch("adaptive/masses.cu", kernel, fields * blocks_a_field, *own, pixel=_PIXEL_BYTES)

    run("find_runs", arguments.tiles_in((height, width)), *sources, *forest, masses)
    run("join_runs", arguments.tiles_in((height, width)), *forest)
    run("weigh_runs", blocks_for(words.shape[1]), *forest, masses)
    run("find_heaviest", 1, *sources, *forest, masses, rates, arguments.addresses(*found))
    return found


def measure_masses(batch: Prepared, channels: Sequence[Channel], engine: Engine) -> Measures:
    scales = list(dict.fromkeys(cast(MassChannel, one).smoothing for one in channels))
    fields = dict(zip(scales, fields_cuda.smooth(batch, scales), strict=True))
    black = [one.black_pixels(fields[cast(MassChannel, one).smoothing], engine) for one in channels]
    return Measures(black, *heaviest(channels, black, engine.connectivity)[:2])


def judge_masses(rule: DecisionRule, measures: Measures) -> Decisions:
    channels, count = measures.size.shape
    first = rule.tables[0]
    rates, _curves = _table_records(rule.tables, measures.size)
    empties = first.resident.to_device_of(measures.size) if isinstance(first, SampleTable) else None
    outputs = Outputs.empty(channels, count)
    launch(
        "adaptive/masses.cu",
        "judge",
        blocks_for(count),
        _channel_records(rule.channels, measures.black),
        np.int32(channels),
        np.int32(count),
        arguments.addresses(measures.size, measures.measure, None),
        rates,
        np.int64(arguments.address(empties)),
        np.int32(0 if empties is None else len(empties)),
        np.float64(rule.alpha),
        arguments.addresses(*outputs),
        pixel=_PIXEL_BYTES,
    )
    return outputs.decisions(rule, measures, measures.size)
