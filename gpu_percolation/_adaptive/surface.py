"""Fitted backgrounds and spreads at every pixel, and their removal from an image."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics import robust
from .._runtime.forms import has_cpu_form
from .._support.arrays import Array
from .blocks import Blocks
from .fits import Fit, plain_fit, refined

MAX_LOG_RATIO = 3.0
_MIN_SPREAD = 1e-9  # An exact fit leaves less, and dividing by that could overflow.
_MAX_CORRELATION = 0.4  # between neighbouring blocks' errors, where a polynomial is enough
_MIN_WEIGHT = 0.05  # Far from every fitted block, this draws a local correction to 0.


def _errors_are_smooth(fit: Fit) -> bool:
    errors = fit.errors * np.sqrt(fit.weights)
    products = np.vdot(errors[1:], errors[:-1]) + np.vdot(errors[:, 1:], errors[:, :-1])
    correlation = products / (2 * np.vdot(errors, errors) + 1e-300)
    return bool(correlation > _MAX_CORRELATION + 2 / np.sqrt(errors.size))


class Surface(NamedTuple):
    """Each row of the surface is a weighted sum of a few profiles."""

    weights: Array  # (rows, profiles), float32
    profiles: Array  # (profiles, columns), float32
    at_blocks: Array

    @classmethod
    def of(cls, blocks: Blocks, fit: Fit) -> "Surface":
        """Return the fit's polynomial. It follows the errors too, if they are smooth."""
        rows, columns = blocks.rows, blocks.columns
        grid = np.zeros((rows.degree + 2, columns.degree + 2))
        grid[blocks.i, blocks.j] = fit.coefficients
        used = grid.any(axis=1)
        weights = rows.at_pixels[:, used]
        profiles = grid[used] @ columns.at_pixels.T
        at_blocks = rows.at_blocks @ grid @ columns.at_blocks.T
        if _errors_are_smooth(fit):
            local = blocks.nearby(fit.weights * fit.errors)
            local /= blocks.nearby(fit.weights) + _MIN_WEIGHT
            weights = np.hstack([weights, rows.between_blocks])
            profiles = np.vstack([profiles, local @ columns.between_blocks.T])
            at_blocks += local
        return cls(weights.astype(np.float32, "C"), profiles.astype(np.float32, "C"), at_blocks)

    def image(self) -> Array:
        return self.weights @ self.profiles


@dataclass(frozen=True, eq=False)
class Spread:
    """A smooth σ: `factor` times the exponential of a surface, which is clipped."""

    logs: Surface
    factor: float
    least_log: float = -MAX_LOG_RATIO

    @classmethod
    def fitted(cls, blocks: Blocks, spreads: Array, weights: Array, rounds: int) -> "Spread":
        """Take an estimate for each block, and reject outliers among them in so many rounds."""
        weights = weights * (spreads > 0)
        logs = np.log(np.where(weights > 0, np.maximum(spreads, _MIN_SPREAD), 1), dtype=np.float64)
        typical = robust.median(logs[weights > 0])
        logs = (logs - typical).clip(-MAX_LOG_RATIO, MAX_LOG_RATIO)
        fit = refined(blocks, logs, weights, plain_fit(blocks, logs, weights), rounds)
        return cls(Surface.of(blocks, fit), float(np.exp(typical)))

    def _from_logs(self, logs: Array) -> Array:
        return self.factor * np.exp(logs.clip(self.least_log, MAX_LOG_RATIO))

    def at_blocks(self) -> Array:
        return self._from_logs(self.logs.at_blocks)

    def image(self) -> Array:
        return self._from_logs(self.logs.image())


@has_cpu_form(".surface_cpu")
def standardised(
    image: Array, usable: Array, surface: Surface | None = None, spread: Spread | None = None
) -> Array:
    """Return the image less a surface and over a spread, with 0 where it is unusable."""
    image = image if surface is None else image - surface.image()
    with np.errstate(over="ignore"):  # All that reads the result clips it.
        return (image if spread is None else image / spread.image()) * usable
