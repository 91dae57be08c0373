"""All the diagnostics in one table, with a row for each image."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._runtime.batch import Batch
from .._runtime.forms import forms
from .._support.arrays import Floats, Mask
from .._support.resident import Resident
from . import dependence, extremes, levels
from .expectation import Expectation
from .levels import Level
from .tiles import Tiles, quantiles, tile_values

# A strength above 1 is a misfit, but for three: "pattern" is in standard errors, and "spread" and
# "black share" are what was found in place of the stated noise's, or NaN where that agrees.
DIAGNOSTICS = (
    "alternating", "bands", "smeared", "uneven", "blotches", "step", "opposite", "pattern",
    "spread", "black share", "constant", "spot",
)  # fmt: skip
SHOWN = 2.0  # the strength of a diagnostic that is either there or not


@dataclass(frozen=True, eq=False)
class DiagnosticOptions:
    """What to look for."""

    polarities: tuple[bool, ...]  # for each polarity that the detector looks for
    spots: bool = False
    spot_height: float | None = None  # from the median. None takes what independent noise allows.
    expected: Expectation | None = None
    correlated: bool = False  # Let the errors allow for the noise's own correlation.
    pattern: Floats | None = None  # a value for each tile

    @functools.cached_property
    def resident_pattern(self) -> Resident:
        return Resident(None if self.pattern is None else self.pattern.astype(np.float32))

    @functools.cached_property
    def numbers(self) -> tuple[float, ...]:
        """The fields of diagnostics.cu's struct but the first, with NaN for what is not wanted."""
        height = np.nan if self.spot_height is None else self.spot_height
        sides = [self.spots and dark in self.polarities for dark in (False, True)]
        noise = self.expected or Expectation(np.nan, False, np.nan, 0)
        stated = noise.threshold, noise.dark, noise.black_share, noise.spread
        return tuple(map(float, (height, *sides, *stated)))


def by_name(diagnostics: Floats) -> dict[str, NDArray[Any]]:
    return dict(zip(DIAGNOSTICS, diagnostics.T, strict=True))


def _spots(options: DiagnosticOptions, residual: Batch, tiles: Tiles) -> Mask:
    found = np.zeros(len(residual.images), bool)
    for dark in options.polarities if options.spots else ():
        if options.spot_height is None:
            limit = extremes.rare_value(tiles, residual.images[0].size, dark)
        else:
            limit = quantiles(tiles.ordered, 0.5) + (-1 if dark else 1) * options.spot_height
        found |= extremes.has_spot(residual, limit, dark)
    return found


@forms(cpu=".cpu.diagnostics", cuda=".cuda")
def diagnose(options: DiagnosticOptions, given: Batch, residual: Batch) -> Floats:
    """Compute each image's diagnostics.

    Parameters
    ----------
    given, residual
        Images of at least a tile's size, and the same less any background.

    Returns
    -------
    (N, 12) float32 array
        A column for each name in `DIAGNOSTICS`.
    """
    with np.errstate(all="ignore"):
        tiles = Tiles.of(residual)
        noise = options.expected
        pattern = options.pattern
        level = Level.of(tiles, dependence.noisier(tiles) if options.correlated else 1.0)
        diagnostics = dependence.correlation(tiles)._asdict() | {
            "bands": dependence.bands(tiles),
            "blotches": dependence.blotches(tiles),
            "uneven": levels.unevenness(level),
            "step": levels.straight_step(tiles),
            "opposite": levels.opposite_region(level, options.polarities[0]),
            "pattern": 0 if pattern is None else levels.share_of_pattern(level, pattern),
            "spread": noise.spread_ratio(tiles) if noise else np.nan,
            "black share": noise.wrong_share(tiles, level) if noise else np.nan,
            "constant": SHOWN * extremes.constant_at_edge(given, tile_values(given)),
            "spot": SHOWN * _spots(options, residual, tiles),
        }
        return np.stack(
            np.broadcast_arrays(*(diagnostics[name] for name in DIAGNOSTICS)),
            axis=1,
            dtype=np.float32,
        )
