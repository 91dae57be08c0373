"""A detector's saved form. It holds the finished tables, so loading simulates nothing."""

from dataclasses import asdict
from typing import Any

import numpy as np

from .._backends import Lattice
from .._noise.diagnosis import Expectation, ModelCheck
from .._steps import Flatten, RankScores, Step, SubtractPattern
from .._support import archive, checks
from .._support.arrays import Array
from .channels import SizeChannel
from .nulls import CountTables, NullTable, Simulator, SizeTable
from .pipeline import Pipeline

_CHANNEL_FIELDS = ("dark", "threshold", "share", "width")


def write(path: archive.PathLike, pipeline: Pipeline) -> None:
    lattice, check, first_table = pipeline.lattice, pipeline.check, pipeline.tables[0]
    fields: dict[str, Any] = {
        "shape": lattice.shape,
        "connectivity": lattice.connectivity,
        "alpha": pipeline.alpha,
        "min_size": pipeline.min_size,
        "channels": [{n: getattr(one, n) for n in _CHANNEL_FIELDS} for one in pipeline.channels],
        "flatten": Flatten() in pipeline.steps,
        "method": pipeline.method,
        "approximate": pipeline.approximate,
        "assumes_independence": check is not None,
        "expected": check and check.expected and asdict(check.expected),
        "counted": None,
    }
    if isinstance(first_table, CountTables):
        simulator, numbered = first_table.simulator, dict(first_table.known)
        fields["counted"] = {
            "share": first_table.share,
            "trials": simulator.trials,
            "seed": simulator.seed,
        }
    else:
        numbered = {
            n: t.by_size.host for n, t in enumerate(pipeline.tables) if isinstance(t, SizeTable)
        }
    arrays = {f"table_{number}": table for number, table in numbered.items()}
    if pipeline.steps and isinstance(pipeline.steps[0], SubtractPattern):
        arrays["pattern"] = pipeline.steps[0].pattern
    archive.write(path, "detector", fields, arrays | {"exclude": lattice.exclude})


def _checked_table(table: Array) -> Array:
    if table.ndim != 1 or not len(table) or not ((table > 0) & (table <= 1)).all():
        raise ValueError("a table holds other things than p-values")
    return table.astype(np.float64)


def read(path: archive.PathLike) -> Pipeline:
    with archive.reading(path, "detector") as (fields, arrays):
        lattice = Lattice.checked(
            fields["shape"], fields["connectivity"], arrays.pop("exclude", None)
        )
        alpha, counted = checks.probability(fields["alpha"], "alpha"), fields["counted"]
        channels = [SizeChannel(**one, counted=bool(counted)) for one in fields["channels"]]
        pattern = arrays.pop("pattern", None)
        if not channels or (pattern is not None and pattern.shape != lattice.shape):
            raise ValueError("its parts do not fit together")
        steps: list[Step] = [] if pattern is None else [SubtractPattern(pattern)]
        steps += [Flatten()] if fields["flatten"] else []
        steps += [RankScores()] if channels[0].width else []
        numbered = {
            int(name.removeprefix("table_")): _checked_table(a) for name, a in arrays.items()
        }
        tables: list[NullTable]
        if counted:
            simulator = Simulator(lattice, alpha, len(channels), counted["trials"], counted["seed"])
            tables = [CountTables(simulator, counted["share"], numbered)] * len(channels)
        else:
            tables = [SizeTable(numbered[number]) for number in range(len(channels))]
        check = ModelCheck(
            fields["expected"] and Expectation(**fields["expected"]), fields["flatten"]
        )
        return Pipeline(
            lattice=lattice,
            steps=tuple(steps),
            channels=tuple(channels),
            tables=tuple(tables),
            check=check if fields["assumes_independence"] else None,
            alpha=alpha,
            min_size=checks.optional(checks.whole_number, fields["min_size"], "min_size"),
            method=fields["method"],
            approximate=fields["approximate"],
        )
