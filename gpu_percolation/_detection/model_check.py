"""The model check of the exact tests: does each image hold independent, identical noise?"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._backends import Batch
from .._clusters.stack import Engine
from .._noise import dependence, extremes, levels
from .._noise.expectation import Expectation
from .._noise.levels import Level
from .._noise.tiles import SIDE, Tiles, tile_values
from .._steps import Prepared
from .._support import threads
from .._support.arrays import Array, on_device, to_host
from .._support.misfit import Misfit
from .pipeline import Judged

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
_SPAN_PIXELS = 1 << 18  # of tiles at a time, which then stay in the processor's cache
_MOST_TILE_PIXELS = 1 << 15


def spatial_signs(tiles: Tiles, level: Level) -> dict[str, Array]:
    """Return the strength of each sign that holds for any polarity. Above 1 it is a misfit."""
    return dependence.correlation(tiles)._asdict() | {
        "bands": dependence.bands(tiles),
        "blotches": dependence.blotches(tiles),
        "uneven": levels.unevenness(level),
        "step": levels.straight_step(tiles),
    }


def is_independent_noise(image: Batch) -> bool:
    """Tell whether a batch of one image shows no spatial sign of a misfit."""
    with np.errstate(all="ignore"):
        tiles = Tiles.of(image)
        return not any(one[0] > 1 for one in spatial_signs(tiles, Level.of(tiles)).values())


def in_spans(
    look: Callable[[Batch, Batch, Array], list[Misfit]],
    given: Batch,
    residual: Batch,
    detected: Array,
) -> list[Misfit]:
    """Call `look` on a few images at a time, and number the misfits within the whole batch."""
    count, height, width = given.images.shape
    if min(height, width) < SIDE:
        return []
    spans = threads.spans(count, _SPAN_PIXELS // min(height * width, _MOST_TILE_PIXELS))
    found: dict[int, list[Misfit]] = {}

    def work(span: slice) -> None:
        with np.errstate(all="ignore"):
            found[span.start] = look(given.part(span), residual.part(span), detected[span])

    if on_device(given.images):  # Another thread would be on another stream.
        for span in spans:
            work(span)
    else:
        threads.run_all(work, spans)
    return [
        Misfit(start + (image or 0), message)
        for start in sorted(found)
        for image, message in found[start]
    ]


def first_of(shown: dict[str, Array]) -> list[Misfit]:
    """Return for each image the first message that holds for it, if any does."""
    messages, table = list(shown), np.array(list(shown.values()))
    firsts = table.argmax(axis=0)
    return [Misfit(i, messages[firsts[i]]) for i in np.flatnonzero(table.any(axis=0)).tolist()]


@dataclass(frozen=True)
class ModelCheck:
    """Looks at every image. Together its signs show in under 0.2% of the images that fit."""

    darkness: tuple[bool, ...]  # for each polarity that is looked for
    expected: Expectation | None = None
    flattened: bool = False
    spots: bool = True  # whether to warn of a missed spot. With `min_size` it is not wanted.

    def _wrong_noise(self, expected: Expectation, tiles: Tiles, level: Level) -> list[Misfit]:
        ratios, shares = expected.spread_ratio(tiles), expected.wrong_share(tiles, level)
        misfits = []
        for index in np.flatnonzero(~np.isnan(ratios) | ~np.isnan(shares)).tolist():
            message = (
                f"{shares[index]:.3g} of the background is black where the stated noise gives "
                f"{expected.black_share:.3g}, so alpha does not hold; check noise and "
                "background_level"
                if np.isnan(ratios[index])
                else f"the image's noise is {ratios[index]:.3g} times as wide as stated, so alpha "
                "does not hold; state it in the image's own units"
            )
            misfits.append(Misfit(index, f"{message}, {_OR_UNKNOWN}"))
        return misfits

    def _look(self, given: Batch, residual: Batch, detected: Array) -> list[Misfit]:
        tiles = Tiles.of(residual)
        level = Level.of(tiles)
        signs = spatial_signs(tiles, level)
        if self.flattened:  # What is left of a background then shows as blotches or a step.
            del signs["uneven"], signs["bands"]
        if len(self.darkness) == 1 and self.expected is None:  # A fixed threshold is not moved.
            signs["opposite"] = levels.opposite_region(level, self.darkness[0])
        shown = {name: strength > 1 for name, strength in signs.items()}
        values = tile_values(given) if self.flattened else tiles.values
        shown["constant"] = extremes.constant_at_edge(given, values)
        messages = {text: shown[name] for name, text in MESSAGES.items() if name in shown}
        if self.spots and not detected.all():
            pixels = residual.images[0].size
            spots = [
                extremes.has_spot(residual, extremes.rare_value(tiles, pixels, dark), dark)
                for dark in self.darkness
            ]
            messages[MISSED_SPOT] = np.any(spots, axis=0) & ~detected
        noise = self._wrong_noise(self.expected, tiles, level) if self.expected else []
        return first_of(messages) + noise

    def look(self, given: Batch, residual: Batch, detected: Array) -> list[Misfit]:
        """Take the caller's images, the same less any background, and the verdicts on the host."""
        return in_spans(self._look, given, residual, detected)

    def misfits(
        self, given: Batch, batch: Prepared, judged: Judged, engine: Engine
    ) -> list[Misfit]:
        return self.look(given, batch.residual_batch, to_host(judged.detected))
