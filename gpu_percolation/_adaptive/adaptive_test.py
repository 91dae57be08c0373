"""The test for real images: fit each one's own background and noise, and weigh what stands out."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from .._inference.channels import Channel, polarities_of
from .._inference.found import Found, evidence_in
from .._inference.measuring import Measures, measure_channels
from .._inference.pattern import SubtractPattern, pattern_in
from .._inference.protocol import DEVICE_CHUNK_PIXELS, Header
from .._inference.step import Prepared, Step, prepare
from .._inference.verdicts import ChunkResult, DecisionRule, Decisions
from .._labelling.engine import Engine
from .._labelling.lattice import Lattice
from .._model_check.drift_check import DriftCheck
from .._runtime.batch import Batch
from .._runtime.forms import SAME, forms
from .._support import threads
from .._support.archive import Arrays, Fields
from .._support.arrays import Array
from .._support.misfit import Misfit
from . import saving
from .background import FitBackground
from .fields import MAX_SCALES, MAX_WIDTH
from .gaps import FindGaps
from .mass import MassChannel
from .mass_nulls import SampleTable
from .mosaic import EvenMosaic
from .normal_scores import NormalScores
from .outlines import half_height_outlines
from .texture import find_doubts, texture_misfits
from .ties import SplitTies
from .whiten import Whiten

# An image's fits take half a megabyte on a device, however small it is.
_MAX_FITTED_IMAGES = 1024


def adaptive_steps(pattern: SubtractPattern | None = None) -> list[Step]:
    """Gaps are found first, because taking a pattern away would make them vary."""
    steps: list[Step] = [FindGaps()] if pattern is None else [FindGaps(), pattern]
    return [*steps, SplitTies(), EvenMosaic(), FitBackground(), Whiten(), NormalScores()]


@dataclass(eq=False)
class AdaptiveTest:
    """A `DetectionTest` whose channels are all of the kind `MassChannel`."""

    # Saved tables rank this statistic. Raise it when a change to the steps moves a cluster's mass.
    STATISTIC: ClassVar[int] = 1

    lattice: Lattice
    steps: tuple[Step, ...]
    rule: DecisionRule
    drift: DriftCheck | None  # where a fixed scene is subtracted
    method: str
    approximate: bool = False

    def evaluate(self, batch: Batch, engine: Engine, *, may_wait: bool) -> ChunkResult:
        prepared = prepare(batch, self.steps, engine)
        backend = engine.backend_for(prepared.images)
        measures = measure_masses.on(backend)(prepared, self.rule.channels, engine)
        decisions = judge_masses.on(backend)(self.rule, measures)
        return ChunkResult(*decisions, given=batch, prepared=prepared)

    @property
    def _knows_the_texture(self) -> bool:
        """Whether images are ranked among the user's own empty ones."""
        return isinstance(self.rule.tables[0], SampleTable)

    def diagnose(self, batch: Batch, result: ChunkResult, engine: Engine) -> Array | None:
        if not self._knows_the_texture:
            return find_doubts.on(engine.backend_for(batch.images))(result, engine)
        if self.drift is None:
            return None
        return self.drift.diagnose(batch, result.prepared.residual_batch, engine)

    def misfits(self, diagnostics: Array, detected: Array) -> list[Misfit]:
        if self.drift is None:
            return texture_misfits(diagnostics)
        return self.drift.misfits(diagnostics, detected)

    def unseen(self, images: Array, sizes: Array) -> list[Misfit]:
        """Missing pixels are among the diagnostics, and every threshold is in σ."""
        return []

    def outline(self, result: ChunkResult, index: int, engine: Engine) -> Found:
        evidence = evidence_in(result, index, self.rule, engine)
        image = result.prepared.of_image(index)
        with engine.in_charge():
            p_values = half_height_outlines(image, evidence, self.rule.alpha, engine)
        return Found.of(result, index, p_values, engine)

    @property
    def threshold(self) -> None:
        return None

    @property
    def only_labels(self) -> bool:
        return False

    @functools.cached_property
    def _fits_the_kernels(self) -> bool:
        """Only an edited file has other scales."""
        scales = {one.smoothing for one in self.rule.channels}
        fits = len(scales) <= MAX_SCALES and all(one.width <= MAX_WIDTH for one in scales)
        return fits and len(self.rule.channels) <= 2 * len(scales) and not self.rule.min_size

    def runs_on_device(self, outlines: bool) -> bool:
        return self._fits_the_kernels and not outlines

    def chunk_pixels(self, engine: Engine, check: bool) -> int:
        if engine.name != "cuda":  # The steps take host images one at a time.
            return threads.JOB_PIXELS
        return min(_MAX_FITTED_IMAGES * math.prod(self.lattice.shape), DEVICE_CHUNK_PIXELS)

    def warm_up(self, on_host: bool) -> None:
        """Prepare an image that needs the CPU's passes which plain noise leaves out."""
        if not on_host:
            return
        noise = np.random.default_rng(0).normal(size=(1, 64, 64))
        image = np.exp(noise + np.roll(noise, 1, axis=2))  # skewed and correlated
        image[..., :8] = 0  # a gap
        engine = Engine("cpu", self.lattice.connectivity)
        prepare(Batch(image.astype(np.float32)), adaptive_steps(), engine)

    def saved(self) -> tuple[Fields, Arrays]:
        channels = cast(Sequence[MassChannel], self.rule.channels)
        fields = {
            "adaptive": True,
            "statistic": self.STATISTIC,
            "channels": [saving.saved_channel(one) for one in channels],
            "drift": self.drift and self.drift.saved(),
            # Every file of this format has the size test's fields.
            "flatten": False,
            "counted": None,
            "assumes_independence": False,
            "expected": None,
        }
        return fields, saving.saved_tables(self.rule.tables) | {"pattern": pattern_in(self.steps)}

    @classmethod
    def loaded(cls, header: Header, fields: Fields, arrays: Arrays) -> "AdaptiveTest":
        channels = tuple(saving.loaded_channel(one) for one in fields["channels"])
        tables = tuple(saving.loaded_table(arrays, number) for number in range(len(channels)))
        rule = DecisionRule(channels, tables, header.alpha, header.min_size)
        steps = adaptive_steps(None if header.pattern is None else SubtractPattern(header.pattern))
        drift = None
        if "empties" in arrays:
            drift = DriftCheck.loaded(fields.get("drift"), polarities_of(channels), header.pattern)
        return cls(header.lattice, tuple(steps), rule, drift, header.method, header.approximate)


@forms(cpu=SAME, cuda=".mass_cuda")
def measure_masses(batch: Prepared, channels: Sequence[Channel], engine: Engine) -> Measures:
    """Return the size and the mass of each image's heaviest cluster in each channel."""
    return measure_channels(batch, channels, engine)


@forms(cpu=SAME, cuda=".mass_cuda")
def judge_masses(rule: DecisionRule, measures: Measures) -> Decisions:
    """Return the verdicts where the measures lie."""
    return rule.decide(measures)
