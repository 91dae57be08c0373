"""The model check of the exact tests: does each image hold independent, identical noise?"""

import functools
from dataclasses import dataclass

import numpy as np

from .._labelling.engine import Engine
from .._runtime.batch import Batch
from .._support.arrays import Array, namespace
from .._support.misfit import Misfit
from .diagnostics import DIAGNOSTICS, DiagnosticOptions, by_name, diagnose
from .expectation import Expectation
from .tiles import SIDE

ADAPTIVE_CURE = "use adaptive=True (--adaptive)"
_FALSE = "so false alarms will exceed alpha"
_OR_EMPTY = f"{ADAPTIVE_CURE}, or calibrate on empty images with Detector.from_empty (--empty)"
_OR_FLATTEN = f"{ADAPTIVE_CURE} or flatten=True (--flatten)"
_OR_UNKNOWN = "or leave out noise (--sigma) and use adaptive=True (--adaptive)"
# In order: an image is warned of the first that it shows, which often causes the others.
MESSAGES = {
    "constant": "a constant region reaches the edge, as a border or a gap does, so alpha does not "
    f"hold; leave it out with exclude (--exclude), or {ADAPTIVE_CURE}",
    "alternating": "neighbouring pixels alternate, as on a raw colour mosaic or after sharpening, "
    f"so objects will be missed; {ADAPTIVE_CURE}",
    "bands": f"rows or columns are banded, {_FALSE}; {_OR_FLATTEN}",
    "smeared": f"neighbouring pixels are correlated, {_FALSE}; {_OR_EMPTY}",
    "uneven": f"the background has a gradient, {_FALSE}; {_OR_FLATTEN}",
    "blotches": f"the background is blotchy, {_FALSE}; {_OR_EMPTY}",
    "opposite": "a region of the opposite polarity makes the rest of the image stand out, "
    f"{_FALSE}; leave it out with exclude (--exclude), change polarity, or {ADAPTIVE_CURE}",
    "step": f"the background has a straight step, {_FALSE}; {_OR_EMPTY}",
}
MISSED_SPOT = f"a spot stands clear of the noise, but is too small for this test; {ADAPTIVE_CURE}"
_SPATIAL = ("alternating", "bands", "smeared", "uneven", "blotches", "step")
_ANY_NOISE = DiagnosticOptions(polarities=(False,))


def diagnostics_of(
    options: DiagnosticOptions, given: Batch, residual: Batch, engine: Engine
) -> Array:
    """Return the table of diagnostics, beside the images. Those smaller than a tile show none."""
    if min(given.images.shape[1:]) < SIDE:
        return namespace(given.images).full(
            (len(given.images), len(DIAGNOSTICS)), np.nan, np.float32
        )
    return diagnose.on(engine.backend_for(given.images))(options, given, residual)


def spatial_diagnostics(image: Batch, engine: Engine) -> Array:
    """Return the table of diagnostics of a batch of one image, beside it."""
    return diagnostics_of(_ANY_NOISE, image, image, engine)


def shows_independent_noise(diagnostics: Array) -> bool:
    """Tell whether that table, on the host, shows no spatial misfit."""
    strengths = by_name(diagnostics)
    return not any(strengths[name][0] > 1 for name in _SPATIAL)


def first_of(shown: dict[str, Array]) -> list[Misfit]:
    """Return for each image the first message that holds for it, if any does."""
    messages, table = list(shown), np.array(list(shown.values()))
    firsts = table.argmax(axis=0)
    return [Misfit(i, messages[firsts[i]]) for i in np.flatnonzero(table.any(axis=0)).tolist()]


@dataclass(frozen=True)
class ModelCheck:
    """Looks at every image. Together its diagnostics show in under 0.2% of the images that fit."""

    polarities: tuple[bool, ...]  # for each polarity that is looked for
    expected: Expectation | None = None
    flattened: bool = False
    spots: bool = True  # whether to warn of a missed spot. With `min_size` it is not wanted.

    @functools.cached_property
    def _options(self) -> DiagnosticOptions:
        return DiagnosticOptions(self.polarities, spots=self.spots, expected=self.expected)

    def _wrong_noise(self, ratios: Array, shares: Array) -> list[Misfit]:
        misfits = []
        for index in np.flatnonzero(~np.isnan(ratios) | ~np.isnan(shares)).tolist():
            assert self.expected
            message = (
                f"{shares[index]:.3g} of the background is black where the stated noise gives "
                f"{self.expected.black_share:.3g}, so alpha does not hold; check noise and "
                "background_level"
                if np.isnan(ratios[index])
                else f"the image's noise is {ratios[index]:.3g} times as wide as stated, so alpha "
                "does not hold; state it in the image's own units"
            )
            misfits.append(Misfit(index, f"{message}, {_OR_UNKNOWN}"))
        return misfits

    def diagnose(self, given: Batch, residual: Batch, engine: Engine) -> Array:
        return diagnostics_of(self._options, given, residual, engine)

    def misfits(self, diagnostics: Array, detected: Array) -> list[Misfit]:
        if not self.expected and not np.count_nonzero(diagnostics > 1):
            return []
        strengths = by_name(diagnostics)
        if self.flattened:  # What is left of a background then shows as blotches or a step.
            del strengths["uneven"], strengths["bands"]
        if len(self.polarities) > 1 or self.expected:  # A fixed threshold is not moved.
            del strengths["opposite"]
        shown = {text: strengths[name] > 1 for name, text in MESSAGES.items() if name in strengths}
        shown[MISSED_SPOT] = (strengths["spot"] > 1) & ~detected
        return first_of(shown) + self._wrong_noise(strengths["spread"], strengths["black share"])

    def look(self, images: Batch, engine: Engine) -> list[Misfit]:
        """Return the misfits of host images that have not been judged."""
        diagnostics = diagnostics_of(self._options, images, images, engine)
        return self.misfits(diagnostics, detected=np.zeros(len(diagnostics), bool))
