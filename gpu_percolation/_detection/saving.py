"""A detector's saved form. It holds the finished tables, so loading simulates nothing."""

from dataclasses import asdict
from typing import Any

import numpy as np

from .._backends import Lattice
from .._noise.diagnosis import Expectation
from .._support import archive, checks
from .._support.arrays import Array
from .design import Design
from .nulls import CountTables, Simulator
from .recipe import Channel, Recipe


def write(path: archive.PathLike, design: Design, alpha: float, min_size: int | None) -> None:
    recipe, tables, lattice = design.recipe, design.tables, design.recipe.lattice
    fields: dict[str, Any] = {
        "shape": lattice.shape,
        "connectivity": lattice.connectivity,
        "alpha": alpha,
        "min_size": min_size,
        "channels": [asdict(channel) for channel in recipe.channels],
        "flatten": recipe.flatten,
        "method": design.method,
        "approximate": design.approximate,
        "assumes_independence": design.assumes_independence,
        "expected": design.expected and asdict(design.expected),
        "counted": None,
    }
    if isinstance(tables, CountTables):
        simulator, numbered = tables.simulator, dict(tables.known)
        fields["counted"] = {
            "share": tables.share,
            "trials": simulator.trials,
            "seed": simulator.seed,
        }
    else:
        numbered = dict(enumerate(tables))
    arrays = {f"table_{number}": table for number, table in numbered.items()}
    archive.write(
        path, "detector", fields, arrays | {"exclude": lattice.exclude, "pattern": recipe.pattern}
    )


def _checked_table(table: Array) -> Array:
    if table.ndim != 1 or not len(table) or not ((table > 0) & (table <= 1)).all():
        raise ValueError("a table holds other things than p-values")
    return table.astype(np.float64)


def read(path: archive.PathLike) -> tuple[Design, float, int | None]:
    with archive.reading(path, "detector") as (fields, arrays):
        lattice = Lattice.checked(
            fields["shape"], fields["connectivity"], arrays.pop("exclude", None)
        )
        alpha, min_size = checks.probability(fields["alpha"], "alpha"), fields["min_size"]
        channels, pattern = (
            tuple(Channel(**one) for one in fields["channels"]),
            arrays.pop("pattern", None),
        )
        if not channels or (pattern is not None and pattern.shape != lattice.shape):
            raise ValueError("its parts do not fit together")
        numbered = {
            int(name.removeprefix("table_")): _checked_table(a) for name, a in arrays.items()
        }
        tables: list[Array] | CountTables
        if counted := fields["counted"]:
            simulator = Simulator(lattice, alpha, len(channels), counted["trials"], counted["seed"])
            tables = CountTables(simulator, counted["share"], numbered)
        else:
            tables = [numbered[number] for number in range(len(channels))]
        design = Design(
            Recipe(lattice, channels, fields["flatten"], pattern, bool(counted)),
            tables,
            fields["method"],
            fields["approximate"],
            fields["expected"] and Expectation(**fields["expected"]),
            fields["assumes_independence"],
        )
        return design, alpha, min_size and checks.whole_number(min_size, "min_size")
