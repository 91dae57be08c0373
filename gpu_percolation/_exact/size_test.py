"""The paper's test: is an image's largest cluster too big for chance?"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from .._inference.channels import Channel
from .._inference.found import Found, significant_clusters
from .._inference.measuring import Measures, all_fixed, measure_channels, stacked
from .._inference.protocol import DEVICE_CHUNK_PIXELS, HOST_CHUNK_PIXELS, Header
from .._inference.step import Prepared, Step, prepare
from .._inference.verdicts import ChunkResult, DecisionRule, Decisions
from .._labelling.engine import Engine
from .._labelling.lattice import Lattice
from .._model_check.drift_check import DriftCheck
from .._model_check.model_check import ModelCheck
from .._runtime.batch import Batch
from .._runtime.forms import SAME, forms
from .._support.archive import Arrays, Fields, PathLike
from .._support.arrays import Array, on_device, to_host
from .._support.misfit import Misfit
from . import saving
from .count_tables import CountTables
from .size_channel import SizeChannel

ALL_MISSING = "every pixel is NaN, so there was nothing to judge; check how the image was made"


@dataclass(eq=False)
class SizeTest:
    """A `DetectionTest` whose channels are all of the kind `SizeChannel`."""

    lattice: Lattice
    steps: tuple[Step, ...]
    rule: DecisionRule
    check: ModelCheck | DriftCheck | None
    method: str
    approximate: bool = False

    def evaluate(self, batch: Batch, engine: Engine, *, may_wait: bool) -> ChunkResult:
        prepared = prepare(batch, self.steps, engine)
        measure = measure_sizes.on(engine.backend_for(prepared.images))
        measures = measure(prepared, self.rule.channels, engine)
        decisions = judge_sizes.on(engine.backend_for(measures.size))(self.rule, measures, may_wait)
        return ChunkResult(*decisions, given=batch, prepared=prepared)

    def diagnose(self, batch: Batch, result: ChunkResult, engine: Engine) -> Array | None:
        if self.check is None:
            return None
        residual = result.prepared.residual_batch if self.steps else batch
        return self.check.diagnose(batch, residual, engine)

    def misfits(self, diagnostics: Array, detected: Array) -> list[Misfit]:
        return self.check.misfits(diagnostics, detected) if self.check else []

    def unseen(self, images: Array, sizes: Array) -> list[Misfit]:
        threshold = None if self.steps else self.threshold  # A step changes the pixels' type.
        dark = self.rule.channels[0].dark
        return _beyond_the_type(threshold, dark, images) + _all_missing(images, sizes)

    def outline(self, result: ChunkResult, index: int, engine: Engine) -> Found:
        return significant_clusters(result, index, self.rule, engine)

    @property
    def threshold(self) -> float | None:
        first = cast(SizeChannel, self.rule.channels[0])
        return None if first.width else first.threshold

    @functools.cached_property
    def only_labels(self) -> bool:
        return not self.steps and all_fixed(self.rule.channels)

    def runs_on_device(self, outlines: bool) -> bool:
        return True

    def chunk_pixels(self, engine: Engine, check: bool) -> int | None:
        if self.only_labels and not check:  # The labelling bounds its own memory.
            return None
        return DEVICE_CHUNK_PIXELS if engine.name == "cuda" else HOST_CHUNK_PIXELS

    def warm_up(self, on_host: bool) -> None:
        if isinstance(tables := self.rule.tables[0], CountTables):
            tables.complete()

    def saved(self) -> tuple[Fields, Arrays]:
        return saving.saved_parts(self.steps, self.rule, self.check)

    @classmethod
    def loaded(
        cls, header: Header, fields: Fields, arrays: Arrays, cache: PathLike | None
    ) -> "SizeTest":
        rule = DecisionRule(
            channels=saving.loaded_channels(fields),
            tables=saving.loaded_tables(fields, arrays, header.lattice, header.alpha, cache),
            alpha=header.alpha,
            min_size=header.min_size,
        )
        steps = saving.loaded_steps(fields, header.pattern)
        check = saving.loaded_check(fields, rule, header.pattern)
        return cls(header.lattice, steps, rule, check, header.method, header.approximate)


@forms(cpu=SAME, cuda=".cuda")
def measure_sizes(batch: Prepared, channels: Sequence[Channel], engine: Engine) -> Measures:
    """Return the size of each image's largest cluster in each channel."""
    return measure_channels(batch, channels, engine)


@forms(cpu=SAME, cuda=".cuda")
def judge_sizes(rule: DecisionRule, measures: Measures, may_wait: bool) -> Decisions:
    """Return the verdicts where the measures lie. `may_wait` is for a device."""
    sizes = _sizes_on_host(measures, rule.channels)
    return rule.decide(Measures(measures.black, sizes, sizes))


def _sizes_on_host(measures: Measures, channels: Sequence[Channel]) -> Array:
    """By its own histogram, an image whose pixels are all alike is black but has no cluster."""
    sizes = to_host(measures.size)
    if cast(SizeChannel, channels[0]).threshold is not None:
        return sizes
    return sizes * stacked([to_host(one.black_count != one.usable) for one in measures.black])


def largest_sizes(
    batch: Batch, steps: Sequence[Step], channels: Sequence[Channel], engine: Engine
) -> Array:
    """Return on the host the largest sizes, with images in rows and channels in columns."""
    prepared = prepare(engine.take(batch), steps, engine)
    measures = measure_sizes.on(engine.backend_for(prepared.images))(prepared, channels, engine)
    return _sizes_on_host(measures, channels).T


def _beyond_the_type(threshold: float | None, dark: bool, images: Array) -> list[Misfit]:
    """Warn of a threshold that no whole number of the images' type reaches."""
    if images.dtype.kind not in "iu" or threshold is None:
        return []
    limits = np.iinfo(images.dtype)
    if threshold >= limits.min if dark else threshold <= limits.max:
        return []
    message = (
        f"no {images.dtype} value reaches the threshold {threshold:g}, so nothing can be detected; "
        "give levels and thresholds in the image's own units"
    )
    return [Misfit(None, message)]


def _all_missing(images: Array, sizes: Array) -> list[Misfit]:
    """Warn of host images that are all NaN. Only one without any cluster can be."""
    if on_device(images) or on_device(sizes) or images.dtype.kind != "f" or sizes.all():
        return []
    candidates = np.flatnonzero(np.isnan(images[..., :1, :1])).tolist()
    return [
        Misfit(number, ALL_MISSING)
        for number in candidates
        if np.isnan(images[np.unravel_index(number, images.shape[:-2])]).all()
    ]
