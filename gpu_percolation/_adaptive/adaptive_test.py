"""The test for real images: fit each one's own background and noise, and weigh what stands out."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from .._inference.found import Found
from .._inference.pattern import SubtractPattern
from .._inference.protocol import DEVICE_CHUNK_PIXELS, Header
from .._inference.step import prepare
from .._labelling.engine import Engine
from .._labelling.lattice import Lattice
from .._labelling.table import Photometry
from .._model_check.drift_check import DriftCheck
from .._runtime.batch import Batch
from .._support import archive, threads
from .._support.archive import Arrays, Fields
from .._support.arrays import Array, namespace
from .._support.misfit import Misfit
from .checks import READINGS, misfits_of
from .outlines import outlines_of
from .scales import RECIPES
from .verdicts import MassRule, MassVerdicts, judge

_MAX_DEVICE_IMAGES = 512  # An image's fits take memory on a device, however small it is.
_EXACT_WHOLE = 2.0**53  # float64 holds every whole number up to this


class Result(NamedTuple):
    """A chunk's verdicts, with its images as they were given and as they were judged."""

    detected: Array
    size: Array
    p_value: Array
    blind: Array
    verdicts: MassVerdicts
    given: Batch
    judged: Batch

    @property
    def residual(self) -> Batch:
        scores = self.verdicts.scores
        return Batch(np.stack(scores) if isinstance(scores, list) else scores)


def _near_zero(images: Array) -> Array:
    """Shift 64-bit whole numbers that no float holds exactly by their image's middle pixel."""
    if images.dtype.kind not in "iu" or images.dtype.itemsize < 8:
        return images
    middle = images[:, images.shape[1] // 2, images.shape[2] // 2, None, None]
    is_huge = abs(middle.astype(np.float64)) > _EXACT_WHOLE
    shifted = (images - middle).astype(np.int64)
    return namespace(images).where(is_huge, shifted.astype(np.float64), images.astype(np.float64))


@dataclass(eq=False)
class AdaptiveTest:
    """A `DetectionTest` that judges clusters by their mass. `analysis.py` lists its steps."""

    # Saved empty images are ranked by this statistic. Raise it when a change moves a rarity.
    STATISTIC: ClassVar[int] = 2

    lattice: Lattice
    rule: MassRule
    pattern: SubtractPattern | None
    drift: DriftCheck | None  # where a fixed scene is subtracted
    method: str
    approximate: bool = False

    def evaluate(self, batch: Batch, engine: Engine, *, may_wait: bool) -> Result:
        judged = prepare(batch, [self.pattern], engine) if self.pattern else batch
        if judged.images.dtype.itemsize == 8:
            judged = replace(judged, images=_near_zero(judged.images))
        verdicts = judge.on(engine.name)(judged, self.rule, engine)
        return Result(*verdicts[:4], verdicts, given=batch, judged=judged)

    def diagnose(self, batch: Batch, result: Result, engine: Engine) -> Array:
        readings = result.verdicts.readings
        if self.drift is None:
            return readings
        drift = self.drift.diagnose(batch, result.residual, engine)
        return namespace(readings).concatenate([readings, drift], axis=1)

    def misfits(self, diagnostics: Array, detected: Array) -> list[Misfit]:
        readings, drift = (
            diagnostics[:, :READINGS],
            diagnostics[:, READINGS:],
        )
        rule = self.rule
        own = misfits_of(
            readings, detected, rule.polarities, rule.empties is not None, rule.has_bands
        )
        return self.drift.misfits(drift, detected) + own if self.drift else own

    def unseen(self, images: Array, sizes: Array) -> list[Misfit]:
        """Missing pixels are among the diagnostics, and every threshold is in σ."""
        return []

    def outline(self, result: Result, index: int, engine: Engine) -> Found:
        pixels, analysis = result.judged.images[index], result.verdicts.analyses[index]
        polarities = self.rule.polarities
        y, x, owner, rarity = outlines_of(
            pixels, analysis, polarities, self.rule.is_significant, engine.connectivity, engine.name
        )
        labels = np.zeros(pixels.shape, np.int32)
        labels[y, x] = owner + 1

        def photometry() -> Photometry:
            contrast, p_values = np.empty((2, 1, *pixels.shape))  # read only within the outlines
            with np.errstate(over="ignore", invalid="ignore"):
                contrast[0, y, x] = pixels[y, x] - analysis.model_at(y, x)[0]
            p_values[0, y, x] = self.rule.p_values(rarity)[owner]
            dark = polarities[0] if len(polarities) == 1 else None
            values = result.given.images[index : index + 1]
            return Photometry(values, contrast, np.zeros(1), dark, p_values=p_values)

        return Found(labels, photometry)

    @property
    def threshold(self) -> None:
        return None

    @property
    def only_labels(self) -> bool:
        return False

    def runs_on_device(self, outlines: bool) -> bool:
        return not outlines

    def chunk_pixels(self, engine: Engine, check: bool) -> int:
        if engine.name != "cuda":
            return threads.JOB_PIXELS
        return min(_MAX_DEVICE_IMAGES * math.prod(self.lattice.shape), DEVICE_CHUNK_PIXELS)

    def warm_up(self, on_host: bool) -> None:
        """Compile the whitening, which only some images need."""
        if on_host:
            image = np.random.default_rng(0).random((1, 32, 32), np.float32)
            rule = MassRule((32, 32), "texture", self.rule.polarities, self.rule.alpha)
            judge(Batch(image), rule, Engine("cpu", self.lattice.connectivity))

    def saved(self) -> tuple[Fields, Arrays]:
        fields = {
            "adaptive": True,
            "statistic": self.STATISTIC,
            "recipe": self.rule.recipe_name,
            "has_bands": self.rule.has_bands,
            "channels": [{"dark": dark} for dark in self.rule.polarities],
            "drift": self.drift and self.drift.saved(),
        }
        return fields, {
            "empties": self.rule.empties,
            "pattern": self.pattern and self.pattern.pattern,
        }

    @classmethod
    def loaded(cls, header: Header, fields: Fields, arrays: Arrays) -> "AdaptiveTest":
        """Version 1 of the statistic also saved its scales and tables, which are of no use now."""
        darks = (archive.flag(channel["dark"], "dark") for channel in fields["channels"])
        polarities, empties = tuple(dict.fromkeys(darks)), arrays.get("empties")
        recipe = fields.get("recipe", "noise" if empties is None else "texture, three scales")
        if recipe not in RECIPES or header.min_size is not None:
            raise ValueError("its parts do not fit together")
        drift = None
        if empties is not None:
            empties = empties.astype(np.float64)
            is_list = empties.ndim == 1 and len(empties) and np.isfinite(empties).all()
            if not is_list or (np.diff(empties) < 0).any():
                raise ValueError("a table is not a list of numbers in order")
            drift = DriftCheck.loaded(fields.get("drift"), polarities, header.pattern)
        # Version 1 did not note that. A texture may have bands, and a fixed scene has lost its own.
        has_bands = fields.get("has_bands", empties is not None and header.pattern is None)
        has_bands = archive.flag(has_bands, "has_bands")
        rule = MassRule(header.lattice.shape, recipe, polarities, header.alpha, empties, has_bands)
        pattern = None if header.pattern is None else SubtractPattern(header.pattern)
        return cls(header.lattice, rule, pattern, drift, header.method, header.approximate)
