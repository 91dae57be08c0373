"""The model check of a test that was calibrated on empty frames: are the images still like them?"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._backends import Batch
from .._clusters.stack import Engine
from .._noise import dependence, extremes, levels, robust
from .._noise.levels import Level
from .._noise.pixels import as_floats
from .._noise.tiles import SIDE, Tiles, quantiles, tile_values
from .._steps import Prepared
from .._support.arrays import Array, to_host
from .._support.misfit import Misfit
from .model_check import ADAPTIVE_CURE, MISSED_SPOT, first_of, in_spans, spatial_signs
from .pipeline import Judged

_GAIN = "the scene is {} than in the empty images, as after a change of gain or exposure"
_CHANGES = {
    "constant": "a constant region reaches the edge, unlike in the empty images",
    "brighter": _GAIN.format("stronger"),
    "dimmer": _GAIN.format("weaker"),
    "bands": "rows or columns are more banded than in the empty images",
    "smeared": "neighbouring pixels are more correlated than in the empty images",
    "uneven": "the background has a gradient that the empty images lack",
    "blotches": "the background is more blotchy than in the empty images",
    "opposite": "there is a region of the opposite polarity that the empty images lack",
}
_CURE = (
    f"so alpha does not hold; calibrate on empty images as they are now, or {ADAPTIVE_CURE} "
    "without them"
)
_PATTERN_ERRORS = 4.5
_CHANCE = 1e-4  # that a sign passes its limit, if it varies as a Gaussian does
_SKEW_MARGIN = 1.5  # The signs' upper tails are longer than that.
_SPOT_MARGIN = 2.0
_LEAST_FRAMES = 3
_GAUSSIAN_MEDIAN_SQUARE = 0.455


def tile_pattern(pattern: Array | None) -> Array | None:
    """Return a fixed pattern's mean in each tile, around 0 and with a spread of 1."""
    if pattern is None or min(pattern.shape) < SIDE:
        return None
    values = tile_values(Batch(pattern[None])).astype(np.float64)
    finite = np.isfinite(values)
    values /= np.abs(values).max(where=finite, initial=0) or 1
    means = np.where(finite, values, 0).sum(axis=(0, 1, 2)) / finite.sum(axis=(0, 1, 2)).clip(1)
    return (means - means.mean()) / (means.std() or 1)


def _signs(
    given: Batch, tiles: Tiles, pattern: Array | None, darkness: tuple[bool, ...]
) -> dict[str, Array]:
    """Return the signs' strengths, with errors that allow for the noise's own correlation."""
    steps, known = dependence.tile_steps(tiles, 1 if tiles.count.shape[1] > 1 else 2)
    squares = np.where(known, steps**2, np.nan).reshape(len(steps), -1)
    noisier = robust.medians(squares) / _GAUSSIAN_MEDIAN_SQUARE if squares.size else np.ones(1)
    level = Level.of(tiles, np.fmax(noisier, 1)[:, None, None])
    signs = {name: one for name, one in spatial_signs(tiles, level).items() if name in _CHANGES}
    signs["constant"] = 2.0 * extremes.constant_at_edge(given, tile_values(given))
    if len(darkness) == 1:
        signs["opposite"] = levels.opposite_region(level, darkness[0]).clip(0)
    if pattern is not None:
        signs["brighter"] = levels.share_of_pattern(level, pattern) / _PATTERN_ERRORS
        signs["dimmer"] = -signs["brighter"]
    return signs


@dataclass(frozen=True, eq=False)
class DriftCheck:
    """Doubts a detection where a sign is stronger than the empty frames make likely."""

    darkness: tuple[bool, ...]
    pattern: Array | None  # as `tile_pattern` gives it
    limits: dict[str, float]  # by sign
    spot_height: float | None  # from the median; None where missed spots are not to be told

    @classmethod
    def fitted(
        cls,
        samples: Iterable[tuple[Batch, Batch]],
        pattern: Array | None,
        darkness: tuple[bool, ...],
        spots: bool,
    ) -> "DriftCheck | None":
        """Take chunks of empty frames with their residuals. Too few give no check."""
        from scipy.special import stdtrit

        seen, height, by_tile = [], 0.0, tile_pattern(pattern)
        for given, residual in samples:
            if min(given.images.shape[1:]) < SIDE:
                return None
            with np.errstate(all="ignore"):
                seen.append(_signs(given, Tiles.of(residual), by_tile, darkness))
                if spots:
                    images = as_floats(residual.on_host())
                    height = max(height, *(extremes.highest_spot(images, d) for d in darkness))
        signs = {name: np.concatenate([one[name] for one in seen]) for name in seen[0]}
        count = len(signs["constant"])
        if count < _LEAST_FRAMES:
            return None
        spreads = _SKEW_MARGIN * stdtrit(count - 1, 1 - _CHANCE) * np.sqrt(1 + 1 / count)
        limits = {
            name: float(values.mean() + max(1, spreads * values.std(ddof=1)))
            for name, values in signs.items()
        }
        return cls(darkness, by_tile, limits, _SPOT_MARGIN * height if spots else None)

    def of_gain_alone(self) -> "DriftCheck":
        """Return the check for a test that copes with every other change by itself."""
        return replace(self, limits={name: self.limits[name] for name in ("brighter", "dimmer")})

    def _look(self, given: Batch, residual: Batch, detected: Array) -> list[Misfit]:
        tiles = Tiles.of(residual)
        # Only a detection is doubted, and most images have none.
        signs = _signs(given, tiles, self.pattern, self.darkness) if detected.any() else {}
        messages = {
            f"{text}, {_CURE}": (signs[name] > self.limits[name]) & detected
            for name, text in _CHANGES.items()
            if name in signs and name in self.limits
        }
        if self.spot_height is not None and not detected.all():
            middle, height = quantiles(tiles.ordered, 0.5), self.spot_height
            spots = [
                extremes.has_spot(residual, middle - height if dark else middle + height, dark)
                for dark in self.darkness
            ]
            messages[MISSED_SPOT] = np.any(spots, axis=0) & ~detected
        return first_of(messages) if messages else []

    def misfits(
        self, given: Batch, batch: Prepared, judged: Judged, engine: Engine
    ) -> list[Misfit]:
        return in_spans(self._look, given, batch.residual_batch, to_host(judged.detected))
