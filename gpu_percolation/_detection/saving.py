"""A detector's saved form. It holds the finished tables, so loading simulates nothing.

Version 2 adds the fields "adaptive" and "drift" to those of version 1.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from .._backends import Lattice
from .._calibration.simulation import checked_trials
from .._noise.expectation import Expectation
from .._steps import Flatten, RankScores, Step, SubtractPattern
from .._support import archive, checks
from .._support.arrays import Array
from .channels import Channel, SizeChannel, darkness_of
from .count_tables import CountTables
from .drift_check import DriftCheck, tile_pattern
from .mass import MassChannel
from .mass_nulls import RateTable, SampleTable
from .model_check import ModelCheck
from .modes.adaptive import adaptive_steps
from .nulls import NullTable, Simulator, SizeTable, StepTable
from .outlines import half_height_outlines
from .pipeline import Check, Pipeline
from .texture import TextureCheck

Fields = dict[str, Any]
Arrays = dict[str, Array]
_LEAST_WIDTH, _MOST_WIDTH = 0.1, 64  # of a smoothing, in pixels


def _check_fields(check: Check | None) -> Fields:
    fields = {
        "assumes_independence": isinstance(check, ModelCheck),
        "expected": None,
        "drift": None,
    }
    if isinstance(check, ModelCheck) and check.expected:
        return fields | {"expected": asdict(check.expected)}
    if isinstance(check, DriftCheck):
        return fields | {"drift": {"limits": check.limits, "spot_height": check.spot_height}}
    return fields


def _table_parts(tables: tuple[NullTable, ...]) -> tuple[Fields, Arrays]:
    if isinstance(first := tables[0], CountTables):
        simulator = first.simulator
        counted = {"share": first.share, "trials": simulator.trials, "seed": simulator.seed}
        known = dict(first.known).items()  # Another thread may be adding to it.
        return {"counted": counted}, {f"table_{n}": table.by_size() for n, table in known}
    arrays = {}
    for number, table in enumerate(tables):
        if isinstance(table, SizeTable):
            arrays[f"table_{number}"] = table.by_size
        if isinstance(table, SampleTable):
            arrays["empties"], table = table.empties, table.rates
        if isinstance(table, RateTable):
            arrays |= {f"masses_{number}": table.masses, f"rates_{number}": table.log_rates}
            arrays[f"share_{number}"] = np.array(table.share)
    return {"counted": None}, arrays


def write(path: archive.PathLike, pipeline: Pipeline) -> None:
    lattice = pipeline.lattice
    table_fields, arrays = _table_parts(pipeline.tables)
    fields: Fields = {
        "shape": lattice.shape,
        "connectivity": lattice.connectivity,
        "alpha": pipeline.alpha,
        "min_size": pipeline.min_size,
        "adaptive": isinstance(pipeline.channels[0], MassChannel),
        "channels": [
            {name: value for name, value in vars(one).items() if name != "counted"}
            for one in pipeline.channels
        ],
        "flatten": Flatten() in pipeline.steps,
        "method": pipeline.method,
        "approximate": pipeline.approximate,
    }
    for step in pipeline.steps:
        if isinstance(step, SubtractPattern):
            arrays["pattern"] = step.pattern
    fields |= table_fields | _check_fields(pipeline.check)
    archive.write(path, "detector", fields, arrays | {"exclude": lattice.exclude})


def _checked_table(table: Array) -> Array:
    if table.ndim != 1 or not len(table) or not ((table > 0) & (table <= 1)).all():
        raise ValueError("a table holds other things than p-values")
    return table.astype(np.float64)


def _rising(values: Array) -> Array:
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError("a table is not a list of numbers")
    if (np.diff(values) < 0).any():
        raise ValueError("a table is out of order")
    return values.astype(np.float64)


def _mass_table(arrays: Arrays, number: int) -> NullTable:
    masses = _rising(arrays[f"masses_{number}"])
    log_rates = -_rising(-arrays[f"rates_{number}"])
    if len(masses) != len(log_rates) or masses[0] < 0 or masses[0] == masses[-1]:
        raise ValueError("its parts do not fit together")
    share = checks.probability(arrays[f"share_{number}"].item(), "share")
    rates = RateTable(masses, log_rates, share)
    return SampleTable(rates, _rising(arrays["empties"])) if "empties" in arrays else rates


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} is neither true nor false")
    return value


def _size_channel(fields: Fields, counted: bool) -> SizeChannel:
    channel = SizeChannel(**fields, counted=counted)
    _flag(channel.dark, "dark")
    checks.optional(checks.finite_number, channel.threshold, "threshold")
    checks.probability(channel.share, "share", closed=True)
    width = checks.whole_number(channel.width, "width", 0)
    if width > _MOST_WIDTH or (width and (width % 2 == 0 or channel.threshold is None)):
        raise ValueError("a channel's width is out of range")
    return channel


def _expectation(fields: Fields | None) -> Expectation | None:
    if fields is None:
        return None
    numbers = {
        name: checks.finite_number(fields[name], name)
        for name in ("threshold", "black_share", "spread")
    }
    return Expectation(dark=_flag(fields["dark"], "dark"), **numbers)


def _count_tables(
    base: Pipeline,
    fields: Fields,
    channels: int,
    known: dict[int, Array],
    cache: archive.PathLike | None,
) -> CountTables:
    trials = checked_trials(checks.whole_number(fields["trials"], "trials"), base.lattice, 0)
    simulator = Simulator(
        base.lattice, base.alpha, channels, trials, checks.seed(fields["seed"]), cache=cache
    )
    share = checks.optional(checks.probability, fields["share"], "share")
    tables = CountTables(simulator, share, {n: StepTable.of(table) for n, table in known.items()})
    if tables.aim and tables.aim not in known:
        raise ValueError("its parts do not fit together")
    return tables


def _drift_check(
    fields: Fields, channels: tuple[Channel, ...], pattern: SubtractPattern | None
) -> DriftCheck | None:
    if not (drift := fields.get("drift")):
        return None
    return DriftCheck(
        darkness=darkness_of(channels),
        pattern=tile_pattern(pattern and pattern.pattern),
        limits={name: float(limit) for name, limit in drift["limits"].items()},
        spot_height=checks.optional(checks.finite_number, drift["spot_height"], "spot_height"),
    )


def _adaptive(
    base: Pipeline, fields: Fields, arrays: Arrays, pattern: SubtractPattern | None
) -> Pipeline:
    channels = tuple(MassChannel(**one) for one in fields["channels"])
    if not all(
        _LEAST_WIDTH <= one.width <= _MOST_WIDTH and 0 < one.threshold < np.inf for one in channels
    ):
        raise ValueError("a channel's width or threshold is out of range")
    for one in channels:
        _flag(one.dark, "dark")
        _flag(one.draws_in_tails, "draws_in_tails")
    tables = tuple(_mass_table(arrays, number) for number in range(len(channels)))
    return replace(
        base,
        steps=tuple(adaptive_steps(pattern)),
        channels=channels,
        tables=tables,
        check=_drift_check(fields, channels, pattern) if "empties" in arrays else TextureCheck(),
        outlines=half_height_outlines,
    )


def _exact(
    base: Pipeline,
    fields: Fields,
    arrays: Arrays,
    pattern: SubtractPattern | None,
    cache: archive.PathLike | None,
) -> Pipeline:
    counted = fields["counted"]
    channels = tuple(_size_channel(one, bool(counted)) for one in fields["channels"])
    if len({bool(one.width) for one in channels}) > 1 or (counted and channels[0].width):
        raise ValueError("its channels do not fit together")
    steps: list[Step] = [] if pattern is None else [pattern]
    steps += [Flatten()] if _flag(fields["flatten"], "flatten") else []
    steps += [RankScores()] if channels[0].width else []
    numbered = {int(name.removeprefix("table_")): _checked_table(a) for name, a in arrays.items()}
    tables: list[NullTable]
    if counted:
        tables = [_count_tables(base, counted, len(channels), numbered, cache)] * len(channels)
    else:
        tables = [SizeTable(numbered[number]) for number in range(len(channels))]
    check: Check | None = _drift_check(fields, channels, pattern)
    if fields["assumes_independence"]:
        expected = _expectation(fields["expected"])
        check = ModelCheck(darkness_of(channels), expected, fields["flatten"], not base.min_size)
    return replace(base, steps=tuple(steps), channels=channels, tables=tuple(tables), check=check)


def read(path: archive.PathLike, cache: archive.PathLike | None = None) -> Pipeline:
    with archive.reading(path, "detector") as (fields, arrays):
        exclude, pattern = arrays.pop("exclude", None), arrays.pop("pattern", None)
        lattice = Lattice.checked(fields["shape"], fields["connectivity"], exclude)
        if not fields["channels"] or (pattern is not None and pattern.shape != lattice.shape):
            raise ValueError("its parts do not fit together")
        base = Pipeline(
            lattice=lattice,
            steps=(),
            channels=(),
            tables=(),
            check=None,
            alpha=checks.probability(fields["alpha"], "alpha"),
            min_size=checks.optional(checks.whole_number, fields["min_size"], "min_size"),
            method=str(fields["method"]),
            approximate=_flag(fields["approximate"], "approximate"),
        )
        step = None if pattern is None else SubtractPattern(pattern)
        if fields.get("adaptive"):
            return _adaptive(base, fields, arrays, step)
        return _exact(base, fields, arrays, step, cache)
