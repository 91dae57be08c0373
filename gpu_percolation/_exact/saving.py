"""The size test's part of a detector's file. It has the tables, so loading simulates nothing."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from .._calibration.simulation import checked_trials
from .._inference.channels import polarities_of
from .._inference.pattern import SubtractPattern, pattern_in
from .._inference.step import Step
from .._inference.verdicts import DecisionRule, NullTable
from .._labelling.lattice import Lattice
from .._model_check.drift_check import DriftCheck
from .._model_check.expectation import Expectation
from .._model_check.model_check import ModelCheck
from .._support import archive, checks
from .._support.archive import Arrays, Fields
from .._support.arrays import Floats
from .count_tables import CountTables, StepTable
from .flatten import Flatten
from .nulls import Simulator, SizeTable
from .rank_scores import RankScores
from .size_channel import SizeChannel

_MAX_WIDTH = 64  # of a box, in pixels. A wider one shows that the file is damaged.


def saved_parts(
    steps: Sequence[Step], rule: DecisionRule, check: ModelCheck | DriftCheck | None
) -> tuple[Fields, Arrays]:
    expected = check.expected if isinstance(check, ModelCheck) else None
    counted, arrays = _saved_tables(rule.tables)
    fields = {
        "adaptive": False,
        "channels": [
            {"dark": one.dark, "threshold": one.threshold, "share": one.share, "width": one.width}
            for one in cast(Sequence[SizeChannel], rule.channels)
        ],
        "flatten": Flatten() in steps,
        "counted": counted,
        "assumes_independence": isinstance(check, ModelCheck),
        "expected": expected and expected.saved(),
        "drift": check.saved() if isinstance(check, DriftCheck) else None,
    }
    return fields, arrays | {"pattern": pattern_in(steps)}


def _saved_tables(tables: Sequence[NullTable]) -> tuple[Fields | None, Arrays]:
    """Tables are numbered by their channel, or else by their count of black pixels."""
    if not isinstance(first := tables[0], CountTables):
        return None, {f"table_{n}": cast(SizeTable, one).by_size for n, one in enumerate(tables)}
    counted = {"share": first.share, "trials": first.simulator.trials, "seed": first.simulator.seed}
    known = dict(first.known).items()  # Another thread may be adding to it.
    return counted, {f"table_{count}": table.by_size() for count, table in known}


def loaded_steps(fields: Fields, pattern: Floats | None) -> tuple[Step, ...]:
    steps: list[Step] = [] if pattern is None else [SubtractPattern(pattern)]
    steps += [Flatten()] if archive.flag(fields["flatten"], "flatten") else []
    steps += [RankScores()] if fields["channels"][0]["width"] else []
    return tuple(steps)


def loaded_channels(fields: Fields) -> tuple[SizeChannel, ...]:
    counted = bool(fields["counted"])
    channels = tuple(_loaded_channel(one, counted) for one in fields["channels"])
    if len({bool(one.width) for one in channels}) > 1 or (counted and channels[0].width):
        raise ValueError("its channels do not fit together")
    return channels


def _loaded_channel(fields: Fields, counted: bool) -> SizeChannel:
    threshold = fields["threshold"]
    checks.optional(checks.finite_number, threshold, "threshold")  # A whole number must stay one.
    width = checks.whole_number(fields["width"], "width", 0)
    if width > _MAX_WIDTH or (width and (width % 2 == 0 or threshold is None)):
        raise ValueError("a channel's width is out of range")
    return SizeChannel(
        dark=archive.flag(fields["dark"], "dark"),
        threshold=threshold,
        share=checks.probability(fields["share"], "share", closed=True),
        width=width,
        counted=counted,
    )


def loaded_tables(
    fields: Fields, arrays: Arrays, lattice: Lattice, alpha: float, cache: archive.PathLike | None
) -> tuple[NullTable, ...]:
    channels, counted = len(fields["channels"]), fields["counted"]
    numbered = {int(name.removeprefix("table_")): _checked_table(a) for name, a in arrays.items()}
    if not counted:
        return tuple(SizeTable(numbered[number]) for number in range(channels))
    trials = checked_trials(checks.whole_number(counted["trials"], "trials"), lattice, 0)
    tables = CountTables(
        Simulator(lattice, alpha, channels, trials, checks.seed(counted["seed"]), cache=cache),
        share=checks.optional(checks.probability, counted["share"], "share"),
        known={count: StepTable.of(table) for count, table in numbered.items()},
    )
    if tables.aim and tables.aim not in numbered:
        raise ValueError("its parts do not fit together")
    return (tables,) * channels


def _checked_table(table: Floats) -> Floats:
    if table.ndim != 1 or not len(table) or not ((table > 0) & (table <= 1)).all():
        raise ValueError("a table holds other things than p-values")
    return table.astype(np.float64)


def loaded_check(
    fields: Fields, rule: DecisionRule, pattern: Floats | None
) -> ModelCheck | DriftCheck | None:
    polarities = polarities_of(rule.channels)
    if not fields["assumes_independence"]:
        return DriftCheck.loaded(fields.get("drift"), polarities, pattern)  # Version 1 has none.
    expected = None if fields["expected"] is None else Expectation.loaded(fields["expected"])
    return ModelCheck(polarities, expected, flattened=fields["flatten"], spots=not rule.min_size)
