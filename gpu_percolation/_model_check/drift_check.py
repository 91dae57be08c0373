"""The model check of a test that was calibrated on empty frames: are the images still like them?"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._labelling.engine import Engine
from .._numerics.pixels import as_floats
from .._runtime.batch import Batch
from .._support import checks
from .._support.archive import Fields
from .._support.arrays import Array, to_host
from .._support.misfit import Misfit
from . import extremes
from .diagnostics import DiagnosticOptions, by_name
from .expectation import Expectation, spread_of
from .model_check import ADAPTIVE_CURE, MISSED_SPOT, diagnostics_of, first_of
from .tiles import SIDE, Tiles, tile_values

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
_HIDDEN = (
    "so objects can be missed; give images in the same units, or calibrate on empty images as "
    "they are now"
)
_OTHER_SPREAD = "the noise is far {} than in the empty images"
_PATTERN_Z_LIMIT = 4.5
_CHANCE = 1e-4  # that a diagnostic passes its limit, if it varies as a Gaussian does
_SKEW_MARGIN = 1.5  # The diagnostics' upper tails are longer than that.
_SPOT_MARGIN = 2.0  # A spot must be this many times as high as any in the empty frames.
_SPREAD_MARGIN = 2.0  # the factor by which the noise must be wider or narrower than in any of them
_MIN_FRAMES = 3


def tile_pattern(pattern: Array | None) -> Array | None:
    """Return a fixed pattern's mean in each tile, around 0 and with a spread of 1."""
    if pattern is None or min(pattern.shape) < SIDE:
        return None
    values = tile_values(Batch(pattern[None])).astype(np.float64)
    finite = np.isfinite(values)
    values /= np.abs(values).max(where=finite, initial=0) or 1
    means = np.where(finite, values, 0).sum(axis=(0, 1, 2)) / finite.sum(axis=(0, 1, 2)).clip(1)
    return (means - means.mean()) / (means.std() or 1)


def _strengths(diagnostics: Array, options: DiagnosticOptions) -> dict[str, Array]:
    """Return the strengths of the changes that these options can show."""
    named = by_name(diagnostics.astype(np.float64))
    strengths = {name: named[name] for name in _CHANGES if name in named and name != "opposite"}
    if len(options.polarities) == 1:
        strengths["opposite"] = named["opposite"].clip(0)
    if options.pattern is not None:
        strengths["brighter"] = named["pattern"] / _PATTERN_Z_LIMIT
        strengths["dimmer"] = -strengths["brighter"]
    return strengths


@dataclass(frozen=True, eq=False)
class DriftCheck:
    """Doubts a verdict where a diagnostic is stronger than the empty frames make likely."""

    polarities: tuple[bool, ...]
    pattern: Array | None  # as `tile_pattern` gives it
    limits: dict[str, float]  # by diagnostic; and the frames' "narrowest" and "widest" spread
    spot_height: float | None  # from the median; None where missed spots are not to be told

    @classmethod
    def fitted(
        cls,
        samples: Iterable[tuple[Batch, Batch]],
        pattern: Array | None,
        polarities: tuple[bool, ...],
        spots: bool,
        engine: Engine,
    ) -> "DriftCheck | None":
        """Take chunks of empty frames with their residuals. Too few give no check."""
        from scipy.special import stdtrit

        seen, height, by_tile = [], 0.0, tile_pattern(pattern)
        widths: list[float] = []
        options = DiagnosticOptions(polarities, correlated=True, pattern=by_tile)
        for given, residual in samples:
            if min(given.images.shape[1:]) < SIDE:
                return None
            seen.append(
                _strengths(to_host(diagnostics_of(options, given, residual, engine)), options)
            )
            with np.errstate(all="ignore"):
                widths += spread_of(Tiles.of(residual.on_host()))[0].tolist()
            if spots:
                with np.errstate(all="ignore"):
                    images = as_floats(residual.on_host())
                    height = max(height, *(extremes.highest_spot(images, d) for d in polarities))
        diagnostics = {name: np.concatenate([one[name] for one in seen]) for name in seen[0]}
        count = len(diagnostics["constant"])
        if count < _MIN_FRAMES:
            return None
        spreads = _SKEW_MARGIN * stdtrit(count - 1, 1 - _CHANCE) * np.sqrt(1 + 1 / count)
        limits = {
            name: float(values.mean() + max(1, spreads * values.std(ddof=1)))
            for name, values in diagnostics.items()
        }
        if np.isfinite(widths).all() and min(widths) > 0:  # Sparse counts have no spread.
            limits |= {"narrowest": min(widths), "widest": max(widths)}
        return cls(polarities, by_tile, limits, _SPOT_MARGIN * height if spots else None)

    def saved(self) -> Fields:
        return {"limits": self.limits, "spot_height": self.spot_height}

    @classmethod
    def loaded(
        cls, fields: Fields | None, polarities: tuple[bool, ...], pattern: Array | None
    ) -> "DriftCheck | None":
        if not fields:
            return None
        return cls(
            polarities=polarities,
            pattern=tile_pattern(pattern),
            limits={name: float(limit) for name, limit in fields["limits"].items()},
            spot_height=checks.optional(checks.finite_number, fields["spot_height"], "spot_height"),
        )

    def of_gain_alone(self) -> "DriftCheck":
        """Return the check for a test that copes with every other change by itself."""
        return replace(self, limits={name: self.limits[name] for name in ("brighter", "dimmer")})

    @functools.cached_property
    def _options(self) -> DiagnosticOptions:
        height = self.spot_height
        spread = self.limits.get("narrowest")
        expected = Expectation(np.nan, False, np.nan, spread) if spread else None
        return DiagnosticOptions(
            self.polarities,
            height is not None,
            height,
            expected,
            correlated=True,
            pattern=self.pattern,
        )

    def _other_spread(self, ratios: Array) -> dict[str, Array]:
        """Other units show here even if the scene is flat, or none is subtracted."""
        if not self.limits.get("narrowest"):
            return {}
        widest = self.limits.get("widest", np.inf) / self.limits["narrowest"]
        return {
            f"{_OTHER_SPREAD.format('weaker')}, {_HIDDEN}": ratios < 1 / _SPREAD_MARGIN,
            f"{_OTHER_SPREAD.format('stronger')}, {_CURE}": ratios > _SPREAD_MARGIN * widest,
        }

    def diagnose(self, given: Batch, residual: Batch, engine: Engine) -> Array:
        return diagnostics_of(self._options, given, residual, engine)

    def misfits(self, diagnostics: Array, detected: Array) -> list[Misfit]:
        strengths = _strengths(diagnostics, self._options)
        shown = {
            f"{text}, {_CURE}": (strengths[name] > self.limits[name]) & detected
            for name, text in _CHANGES.items()
            if name in strengths and name in self.limits
        }
        # The pattern that is left over hides objects as readily as it makes them.
        shown |= {
            f"{_CHANGES[name]}, {_HIDDEN}": strengths[name] > self.limits[name]
            for name in ("brighter", "dimmer")
            if name in strengths and name in self.limits
        }
        shown |= self._other_spread(by_name(diagnostics)["spread"])
        return first_of(shown | {MISSED_SPOT: (by_name(diagnostics)["spot"] > 1) & ~detected})
