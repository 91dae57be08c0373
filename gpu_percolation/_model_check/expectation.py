"""What known noise implies about an empty image, and whether images agree."""

from dataclasses import dataclass

import numpy as np

from .._numerics import robust
from .._runtime.rule import black
from .._support import archive, checks
from .._support.arrays import Floats, Integers
from .dependence import MIN_TILES, Z_LIMIT
from .levels import Level
from .tiles import SIDE, Tiles, over_tile

QUARTILES = (15, 48)  # among a tile's 64 sorted pixels
QUARTILE_SHARES = (np.array(QUARTILES) + 1) / 65
MIN_FOR_QUARTILES = SIDE**2 * 3 // 4  # usable pixels in a tile
MAX_TILES = 256  # More would cost time, and the margin below outweighs their error.
SPREAD_MARGIN, SPREAD_Z_LIMIT = 0.12, 1.3  # in the log of the ratio: always, and for a single tile
# Faint, thin objects add a little to the black share. Too few black pixels only cost power.
MORE_BLACK, LESS_BLACK = 0.008, 0.05


def spread_of(tiles: Tiles) -> tuple[Floats, Integers]:
    """Return each image's typical spread within a tile, and how many tiles that rests on."""
    values = tiles.values.reshape(SIDE**2, len(tiles.count), -1)
    values = values[:, :, :: 1 + values.shape[2] // MAX_TILES]
    ordered = np.sort(np.ascontiguousarray(values.transpose(1, 2, 0)), axis=2)
    # A tile with missing pixels has its quartiles at the same shares of the others.
    count = (ordered == ordered).sum(axis=2, keepdims=True)
    places = np.rint(QUARTILE_SHARES * (count + 1) - 1).astype(np.int64).clip(0)
    low, high = np.moveaxis(np.take_along_axis(ordered, places, axis=2), 2, 0)
    known = count[..., 0] >= MIN_FOR_QUARTILES
    return robust.medians(np.where(known, high - low, np.nan)), known.sum(axis=1)


@dataclass(frozen=True)
class Expectation:
    threshold: float
    dark: bool
    black_share: float
    spread: float  # between the QUARTILE_SHARES quantiles; 0 for discrete noise

    def saved(self) -> archive.Fields:
        return {
            "threshold": self.threshold,
            "dark": self.dark,
            "black_share": self.black_share,
            "spread": self.spread,
        }

    @classmethod
    def loaded(cls, fields: archive.Fields) -> "Expectation":
        return cls(
            threshold=checks.finite_number(fields["threshold"], "threshold"),
            dark=archive.flag(fields["dark"], "dark"),
            black_share=checks.finite_number(fields["black_share"], "black_share"),
            spread=checks.finite_number(fields["spread"], "spread"),
        )

    def spread_ratio(self, tiles: Tiles) -> Floats:
        """Return how much wider each image's noise is than stated, or NaN where it agrees."""
        if not self.spread:
            return np.full(len(tiles.count), np.nan)
        spread, count = spread_of(tiles)
        ratio = spread / self.spread
        tolerance = SPREAD_MARGIN + SPREAD_Z_LIMIT / np.sqrt(np.maximum(count, 1))
        wrong = (count >= MIN_TILES) & (np.abs(np.log(ratio)) > tolerance)
        return np.where(wrong, ratio, np.nan)

    def wrong_share(self, tiles: Tiles, level: Level) -> Floats:
        """Return the black share of each image's background, or NaN where it is as stated."""
        blacks = over_tile(black(tiles.values, self.threshold, self.dark)) * level.background
        pixels = np.maximum((tiles.count * level.background).sum(axis=(1, 2)), 1)
        share = blacks.sum(axis=(1, 2)) / pixels
        stated = self.black_share
        error = Z_LIMIT * (np.sqrt(stated * (1 - stated) / pixels) + 1 / pixels)
        wrong = (share > stated + MORE_BLACK + error) | (share < stated - LESS_BLACK - error)
        return np.where(wrong & (pixels >= MIN_TILES * SIDE**2), share, np.nan)
