"""From each image's fields to its p-value, and to the readings that its check needs."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._labelling.engine import Engine
from .._runtime.batch import Batch
from .._runtime.forms import SAME, forms
from .._support import threads
from .._support.arrays import Array, Floats, Mask
from .analysis import Analysis, analyse
from .bands import STRONG, WIDE
from .checks import READINGS, Readings
from .plan import Plan, make_plan
from .scales import RECIPES, Level, Recipe, levels_of

NO_CLUSTER = 20.0  # as a rarity: more clusters than any image has
MIN_P_VALUE = 1e-300
SHADING = 2.0  # Vignetting goes at most so many times as far to one side of its median.
TAIL_POWER = 2  # Only ranks what is beyond all empty images. It is not a measured law.


@dataclass(frozen=True, eq=False)
class MassRule:
    """How images of one shape are judged.

    An image's *rarity* is how many clusters like its rarest white noise has, as a logarithm to base
    10. That gives the p-value, unless it is ranked among the rarities of the user's empty images.
    """

    shape: tuple[int, int]
    recipe_name: str
    polarities: tuple[bool, ...]
    alpha: float
    empties: Floats | None = None  # rising
    has_bands: bool = (
        False  # Some of those images had strong ones, so a band is nothing to tell of.
    )
    # Mass decides, so no size is critical.
    min_size: None = None
    critical_size: None = None

    @property
    def recipe(self) -> Recipe:
        return RECIPES[self.recipe_name]

    @functools.cached_property
    def levels(self) -> tuple[Level, ...]:
        return levels_of(self.recipe, self.shape, len(self.polarities))

    @functools.cached_property
    def plan(self) -> Plan:
        return make_plan(self.recipe, self.levels, self.polarities, self.alpha, self.empties)

    def p_values(self, rarity: Any) -> Any:
        if self.empties is None:
            return np.maximum(-np.expm1(-(10.0**rarity)), MIN_P_VALUE)
        rank = np.searchsorted(self.empties, rarity, side="right")
        beyond = 1 + np.maximum(self.empties[0] - rarity, 0)
        return (1 + rank) / (1 + len(self.empties)) / beyond**TAIL_POWER

    def is_significant(self, rarity: Any) -> Any:
        return self.p_values(rarity) <= self.alpha


class MassVerdicts(NamedTuple):
    """A row for each image of a chunk, beside its pixels."""

    detected: Array
    size: Array
    p_value: Array
    blind: Array  # never
    readings: Array
    scores: Array  # (N, H, W), or a list of N images
    analyses: list[Analysis]  # only on the host


class _Rarest(NamedTuple):
    """One polarity of an image."""

    rarity: float
    size: int  # of that cluster, in the image's pixels
    level: int
    rare: int
    height: float


def _rarest(analysis: Analysis, dark: bool, engine: Engine) -> _Rarest:
    fields = analysis.fields
    found = [field.heaviest(dark, engine.connectivity, engine.name) for field in fields]
    rarities = [
        field.rarity(one.mass) if one.size else NO_CLUSTER
        for field, one in zip(fields, found, strict=True)
    ]
    level = rarities.index(min(rarities))
    height = found[0].mass / fields[0].sigma / max(found[0].size, 1)
    size = min(found[level].size << 2 * level, analysis.refit.area)
    return _Rarest(rarities[level], size, level, max(one.rare for one in found), height)


def _glow(analysis: Analysis, polarities: tuple[bool, ...]) -> float:
    """Return how much further the level rises above its median than shading would, in σ."""
    terms, noise = analysis.grid.terms, analysis.noise
    if not (noise.level[3:].any() or noise.level[:, 3:].any()):  # It is straight.
        return 0.0
    level = noise.level.flat[terms.entries] @ terms.design / noise.typical_sigma
    level = np.sort(level[analysis.refit.clear.ravel()] if analysis.refit.clear.any() else level)
    middle = level[len(level) // 2]
    up, down = level[-1] - middle, middle - level[0]
    return float(max(down - SHADING * up if dark else up - SHADING * down for dark in polarities))


def _highest_removed(analysis: Analysis, polarities: tuple[bool, ...]) -> float:
    """Return the height in σ of the highest band or step that the background took."""
    refit, noise = analysis.refit, analysis.noise
    band = 0.0
    for offsets in (refit.rows.offsets, refit.columns.offsets):
        bright, dark = float(offsets.max()), -float(offsets.min())
        either = max(bright, dark)
        if either >= STRONG and np.mean(np.abs(offsets) >= STRONG) > WIDE:
            bright = dark = either
        band = max(band, *(dark if is_dark else bright for is_dark in polarities))
    (_, across), (down, both) = noise.level[:2, :2].tolist()
    step = 2 * (max(abs(across), abs(down)) + abs(both)) / noise.typical_sigma
    return float(max(band, step))


def _row(analysis: Analysis, exclude: Mask | None, rule: MassRule, engine: Engine) -> list[float]:
    """Return an image's size, and then its readings."""
    found = {dark: _rarest(analysis, dark, engine) for dark in rule.polarities}
    dark = min(found, key=lambda one: found[one].rarity)
    own, other = found[dark], _Rarest(NO_CLUSTER, 0, 0, 0, 0)
    if rule.is_significant(own.rarity):
        other = found.get(not dark) or _rarest(analysis, not dark, engine)
    wanted = analysis.scores.size - (0 if exclude is None else np.count_nonzero(exclude))
    encoding, noise, finest = analysis.encoding, analysis.noise, analysis.fields[0]
    readings = Readings(
        own_rarity=own.rarity,
        other_rarity=other.rarity,
        own_rare=own.rare,
        other_rare=other.rare,
        size=own.size,
        level=own.level,
        height=own.height,
        missing=1 - analysis.refit.area / max(wanted, 1),
        saturated=any(encoding.gaps.doubtful[int(one)] for one in rule.polarities),
        band=_highest_removed(analysis, rule.polarities),
        glow=_glow(analysis, rule.polarities),
        posterised=encoding.rounding.posterised,
        skew=noise.skew,
        correlation=max(noise.correlation, 1 - finest.roughness / finest.level.white.roughness),
        holes=noise.holes,
    )
    return [own.size, *readings]


@forms(cpu=SAME, cuda=".cuda")
def judge(batch: Batch, rule: MassRule, engine: Engine) -> MassVerdicts:
    count = len(batch.images)
    rows, analyses = np.empty((count, 1 + READINGS)), dict[int, Analysis]()

    def work(span: slice) -> None:
        for index in range(span.start, span.stop):
            exclude = None if batch.exclude is None else batch.exclude[index]
            analyses[index] = analyse(
                batch.images[index], exclude, rule.recipe, rule.levels, engine.name
            )
            rows[index] = _row(analyses[index], exclude, rule, engine)

    threads.run_all(work, threads.shares(count, batch.images[0].size))
    p_value = rule.p_values(Readings(*rows[:, 1:].T).own_rarity)
    in_order = [analyses[index] for index in range(count)]
    return MassVerdicts(
        detected=p_value <= rule.alpha,
        size=rows[:, 0].astype(np.int32),
        p_value=p_value,
        blind=np.zeros(count, bool),
        readings=rows[:, 1:],
        scores=[one.scores for one in in_order],
        analyses=in_order,
    )
