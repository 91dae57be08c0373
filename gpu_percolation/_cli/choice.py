"""Which detector `detect` gives each image to."""

import collections
import math
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpy.typing import NDArray

from .._adaptive.adaptive_test import AdaptiveTest
from .._detector import Detector
from .._exact.thresholds import Contrast
from .._labelling.engine import Engine
from .._labelling.stack import Stack
from .._model_check.model_check import MISSED_SPOT, ModelCheck
from .._support import checks
from .._support.misfit import Misfit, by_message, warn
from .parser import UsageError, as_flags

_MAX_DETECTORS = 16
# NumPy takes the adaptive test through so many pixels far sooner than Numba compiles it.
_SMALL_JOB_PIXELS = 1 << 23
_MIN_IMAGE_PIXELS = 1 << 16  # A smaller image takes it about as long.
_USUAL_SHAPE = (128, 128)
_OWN_HISTOGRAM = (
    "--sigma and --threshold are in stored values, and these are whole numbers whose background "
    "is not stated, so --sigma is not used: the image's own histogram stands in for it. To use it, "
    "add --background-level and --object-level"
)


class Verdict(NamedTuple):
    detected: bool
    size: int
    p_value: float
    detector: Detector


class Judgement(NamedTuple):
    """The verdicts on a stack, their misfits, and why any went to the adaptive test."""

    verdicts: list[Verdict]
    misfits: list[str]
    reason_for_adaptive: str | None = None


def _judged_by(detector: Detector, stack: NDArray[Any]) -> Judgement:
    result, misfits = detector._judge(stack)
    columns = (result.detected.tolist(), result.size.tolist(), result.p_value.tolist())
    verdicts = [Verdict._make((*row, detector)) for row in zip(*columns, strict=True)]
    return Judgement(verdicts, list(by_message(misfits)))


def _cause(misfit: Misfit) -> str:
    """Return a message without its consequence and its cure."""
    return re.split(r", so |; ", misfit.message)[0]


def _refuse_if_never_usable(options: dict[str, Any]) -> None:
    """Tell options that suit no image from those that do not suit one image's shape."""
    mask = options["exclude"]
    try:
        Detector(_USUAL_SHAPE if mask is None else mask.shape, **options)
    except ValueError as error:
        raise UsageError(as_flags(str(error))) from None


@dataclass
class Detectors:
    """Makes a detector for each shape and kind of image, when it is first needed."""

    options: dict[str, Any]
    sigma: float | None
    levels: dict[str, Any]
    levels_stated: bool
    fixed: Detector | None
    falls_back: bool  # to the adaptive test, for images that fail the model check
    made: dict[tuple[Any, ...], Detector] = field(default_factory=dict)
    uses: collections.Counter[tuple[Any, ...]] = field(default_factory=collections.Counter)
    adaptive_pixels: int = 0  # judged so far

    def _between_integers(self) -> float:
        """Rounding moves values by up to a half, so the threshold must lie halfway between two."""
        contrast = Contrast.checked(
            self.sigma, **self.levels, connectivity=self.options["connectivity"]
        )
        if self.options["polarity"] == "dark" and not contrast.dark:
            contrast = contrast.mirrored()
        threshold = self.options["threshold"]
        threshold = contrast.best_threshold() if threshold is None else threshold
        return math.floor(threshold) + 0.5 if contrast.dark else math.ceil(threshold) - 0.5

    def _make(self, shape: tuple[int, int], whole: bool, adaptive: bool) -> Detector:
        options: dict[str, Any] = self.options | {"adaptive": adaptive}
        if self.sigma is not None and whole and not self.levels_stated:
            warn(_OWN_HISTOGRAM)
        elif self.sigma is not None:
            options |= {"noise": self.sigma, **self.levels}
            if whole and not options["multiscale"]:
                options["threshold"] = self._between_integers()
        if self.falls_back and not adaptive:  # Its images have passed the check already.
            options["check"] = False
        try:
            return Detector(shape, **options)
        except ValueError:
            _refuse_if_never_usable(options)
            raise

    def _without_compiling(self, detector: Detector, stack: NDArray[Any]) -> Detector:
        """Let a small job take the adaptive test's NumPy form, if that saves a wait."""
        if detector._backend != "auto" or not isinstance(detector._test, AdaptiveTest):
            return detector
        from .._adaptive import cpu

        self.adaptive_pixels += len(stack) * max(stack[0].size, _MIN_IMAGE_PIXELS)
        if self.adaptive_pixels > _SMALL_JOB_PIXELS or cpu.is_ready():
            return detector
        return Detector._around(detector._runner, "numpy", detector._check)

    def _run(self, stack: NDArray[Any], adaptive: bool) -> Judgement:
        shape, whole = stack.shape[1:], stack.dtype.kind != "f"
        key = (shape, whole, adaptive)
        detector = self.made.get(key) or self._make(shape, whole, adaptive)
        if key not in self.made and len(self.made) >= _MAX_DETECTORS:
            self.made = {}
        self.made[key] = detector
        judgement = _judged_by(self._without_compiling(detector, stack), stack)
        self.uses[key] += len(stack)
        return judgement

    def _with_fallback(self, stack: NDArray[Any]) -> Judgement:
        """Check first, so that images that fail never wait for the exact test's simulation."""
        exclude = checks.fixed_mask(self.options["exclude"], stack.shape[1:])
        batch = Stack.of(stack).excluding(exclude).in_one_batch()
        check = ModelCheck(checks.polarities(self.options["polarity"] or "bright", either=True))
        engine = Engine("numpy" if self.options["backend"] == "numpy" else "cpu", connectivity=4)
        first_misfit = {one.image: one for one in check.look(batch, engine)}
        verdicts: dict[int, Verdict] = {}
        misfits: list[str] = []

        def judge(indices: list[int], adaptive: bool) -> None:
            if indices:
                part = stack if len(indices) == len(stack) else stack[indices]
                judgement = self._run(part, adaptive)
                verdicts.update(zip(indices, judgement.verdicts, strict=True))
                misfits.extend(judgement.misfits)

        every = range(len(stack))
        # A spot is a misfit only if the exact test then misses it.
        spots = {i for i, one in first_misfit.items() if one.message == MISSED_SPOT}
        judge([i for i in every if i not in first_misfit or i in spots], adaptive=False)
        failed = [
            i for i in every if i in first_misfit and not (i in verdicts and verdicts[i].detected)
        ]
        judge(failed, adaptive=True)
        reason = _cause(first_misfit[failed[0]]) if failed else None
        return Judgement([verdicts[i] for i in every], misfits, reason)

    def judge(self, stack: NDArray[Any]) -> Judgement:
        if self.fixed:
            return _judged_by(self._without_compiling(self.fixed, stack), stack)
        if self.falls_back:
            return self._with_fallback(stack)
        return self._run(stack, self.options["adaptive"])

    def to_save(self) -> Detector:
        """Return the detector that judged most of the images."""
        if self.fixed:
            return self.fixed
        if len(kinds := {key[:2] for key in self.uses}) != 1:
            raise ValueError(
                f"--save needs readable images of one shape and type, and these have {len(kinds)} "
                "kinds; nothing was saved"
            )
        return self.made[
            max(self.uses, key=lambda key: (self.uses[key], self.made[key].approximate))
        ]
