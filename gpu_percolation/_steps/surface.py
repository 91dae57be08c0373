"""The stiffest smooth surface that fits one value for each block of an image, but for objects."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._noise import robust
from .._noise.windows import padded
from .._support.arrays import Array
from . import jumps

_LEAST_BLOCK, _MOST_BLOCKS_A_SIDE = 8, 32
_SAMPLES_A_SIDE = 8  # of a block, for its median
_DEGREES = (0, 1, 2, 4, 6, 8)
_TERM_PRICE = 3.0  # Noise lowers χ² by 1 for each term, and a faint object by little more.
_OUTLIER = 4.0  # in standard errors
_ROUNDS = 3
_MANY_RIMS = 0.05  # of the blocks
_RIDGE = 1e-8
_ANCHOR_WEIGHT = 0.1
_STEPS = 3  # terms that give each quadrant an offset of its own
_MOST_CORRELATION = 0.4  # between neighbouring blocks' errors, where a polynomial is enough
_LOCAL_WIDTH = 1.5  # blocks


class Axis:
    """The blocks along one side of an image. Their number is even, so two meet in the middle."""

    def __init__(self, length: int) -> None:
        self.blocks = max(1, min(length // _LEAST_BLOCK, _MOST_BLOCKS_A_SIDE) // 2 * 2)
        edges = np.arange(self.blocks + 1) * length // self.blocks
        self.starts, self.sizes = edges[:-1], np.diff(edges)
        self.spans = list(zip(self.starts.tolist(), self.sizes.tolist(), strict=True))
        count = min(_SAMPLES_A_SIDE, self.sizes.min())
        self.samples = self.starts[:, None] + np.outer(self.sizes, np.arange(count) + 0.5) // count
        self.samples = self.samples.astype(np.int64)
        # Columns: Legendre's polynomials, then a step in the middle, where amplifiers meet.
        self.degree = min(_DEGREES[-1], self.blocks // 2)
        places = np.arange(length) + 0.5
        polynomials = np.polynomial.legendre.legvander(2 * places / length - 1, self.degree)
        self.at_pixels = np.c_[polynomials, np.where(places < length // 2, -0.5, 0.5)]
        self.at_blocks = np.add.reduceat(self.at_pixels, self.starts) / self.sizes[:, None]
        centres = np.arange(self.blocks) + 0.5
        distance = np.subtract.outer(places * self.blocks / length, centres) / _LOCAL_WIDTH
        self.near_pixels = np.exp(-np.minimum(distance**2, 60) / 2).astype(np.float32)
        self.near_blocks = np.exp(-((np.subtract.outer(centres, centres) / _LOCAL_WIDTH) ** 2) / 2)


class Fit(NamedTuple):
    """A surface's coefficients, each block's error, and the weights that the blocks were given."""

    coefficients: Array
    errors: Array
    weights: Array


class Blocks:
    """A grid of blocks over images of one shape."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.rows, self.columns = Axis(shape[0]), Axis(shape[1])
        self.shape = self.rows.blocks, self.columns.blocks
        down, across = (np.arange(axis.degree + 2) for axis in (self.rows, self.columns))
        i, j = (index.ravel() for index in np.meshgrid(down, across, indexing="ij"))
        step_down, step_across = i == down[-1], j == across[-1]
        is_step = (step_down | step_across) & (step_down | (i == 0)) & (step_across | (j == 0))
        degree = np.where(step_down | step_across, np.inf, i + j)
        used = np.flatnonzero(is_step | (degree <= _DEGREES[-1]))
        used = used[np.argsort(np.where(is_step, -1, degree)[used], kind="stable")]
        # The terms are the steps, and then the products of polynomials by rising degree.
        self.i, self.j = i[used], j[used]
        self.terms_up_to = {most: int(np.sum(degree <= most)) for most in _DEGREES}
        terms = self.rows.at_blocks[:, None, self.i] * self.columns.at_blocks[None, :, self.j]
        self.terms = np.ascontiguousarray(terms.reshape(-1, len(self.i)).T)
        self.pixels = np.outer(self.rows.sizes, self.columns.sizes)

    def samples(self, image: Array) -> Array:
        """Return up to 64 pixels of each block, along the last axis."""
        picked = image[self.rows.samples.ravel()][:, self.columns.samples.ravel()]
        split = picked.reshape(*self.rows.samples.shape, *self.columns.samples.shape)
        return split.swapaxes(1, 2).reshape(*self.shape, -1)

    def sums(self, image: Array) -> Array:
        by_row = [image[start : start + size].sum(0, np.float32) for start, size in self.rows.spans]
        return np.add.reduceat(by_row, self.columns.starts, axis=1, dtype=np.float64)

    def means(self, image: Array, usable: Array) -> tuple[Array, Array]:
        """Return the mean of each block's usable pixels, and the share of them that is usable."""
        counts = self.sums(usable)
        return self.sums(image * usable) / np.maximum(counts, 1), counts / self.pixels

    def expanded(self, values: Array) -> Array:
        """Give each pixel its block's value."""
        return values.repeat(self.rows.sizes, axis=0).repeat(self.columns.sizes, axis=1)

    def image(self, fit: Fit) -> Array:
        """Return the surface at every pixel. It follows the errors too, if they are smooth."""
        grid = np.zeros((self.rows.degree + 2, self.columns.degree + 2))
        grid[self.i, self.j] = fit.coefficients
        across = (grid @ self.columns.at_pixels.T).astype(np.float32)
        surface = self.rows.at_pixels.astype(np.float32) @ across
        if _neighbour_correlation(fit) > _MOST_CORRELATION + 2 / np.sqrt(fit.errors.size):
            down, across = self.rows.near_pixels, self.columns.near_pixels.T
            weights = fit.weights.astype(np.float32)
            pull = down @ (weights * fit.errors.astype(np.float32)) @ across
            surface += pull / (down @ weights @ across + 0.05)
        return surface

    def _stiffest(self, values: Array, weights: Array, degree: int, steps: tuple[bool, ...]) -> Fit:
        """Fit by least squares, with as many terms up to this degree as repay their price.

        `steps` lists the fits to try: with steps between the quadrants, without them, or both.
        """
        from scipy.linalg import lapack

        if not weights.any():
            return Fit(np.zeros(len(self.i)), values, weights)
        count, terms = np.count_nonzero(weights), self.terms[: _STEPS + self.terms_up_to[degree]]
        weighted = terms * weights.ravel()
        normal, projected = weighted @ terms.T, weighted @ values.ravel()
        # Terms that the usable blocks hardly tell apart are kept small.
        normal += _RIDGE * weights.sum() * np.eye(len(terms))
        total = weights.ravel() @ values.ravel() ** 2
        coefficients, least_cost = np.zeros(len(self.i)), math.inf
        for first in (0 if with_steps else _STEPS for with_steps in steps):
            # One factorisation serves every degree, since each only adds terms at the end.
            lower = lapack.dpotrf(normal[first:, first:], lower=True)[0]
            gains = lapack.dtrtrs(lower, projected[first:], lower=True)[0]
            remaining = np.maximum(total - np.cumsum(gains**2), 1e-12 * total + 1e-300)
            for used in (_STEPS - first + n for d, n in self.terms_up_to.items() if d <= degree):
                cost = count * math.log(remaining[used - 1]) + _TERM_PRICE * used
                if cost < least_cost and used <= max(1, count / 3):
                    least_cost, part = cost, lower[:used, :used]
                    coefficients[:] = 0
                    solved = lapack.dtrtrs(part, gains[:used], lower=True, trans=True)[0]
                    coefficients[first : first + used] = solved
        surface = coefficients[: len(terms)] @ terms
        return Fit(coefficients, values - surface.reshape(self.shape), weights)

    def _anchored(self, fit: Fit, values: Array, weights: Array) -> Fit:
        """Keep a polynomial from running wild over the blocks that were left out of its fit.

        Each gets a light anchor: the middle one of its own value, the surface, and the level of
        the fitted blocks nearby. An object cannot pull that, however bright it is.
        """
        left_out, used = (weights > 0) & (fit.weights == 0), np.flatnonzero(fit.coefficients)
        if not left_out.any() or len(used) <= self.terms_up_to[1]:
            return fit
        down, across = self.rows.near_blocks, self.columns.near_blocks
        nearby = down @ (fit.weights * values) @ across / (down @ fit.weights @ across + 1e-300)
        anchors = np.median([values, values - fit.errors, nearby], axis=0)
        terms = self.terms[used]
        weighted = terms * np.where(left_out, _ANCHOR_WEIGHT * weights, fit.weights).ravel()
        normal = weighted @ terms.T + _RIDGE * fit.weights.sum() * np.eye(len(used))
        coefficients = np.zeros(len(self.i))
        coefficients[used] = np.linalg.solve(
            normal, weighted @ np.where(left_out, anchors, values).ravel()
        )
        surface = (coefficients @ self.terms).reshape(self.shape)
        return Fit(coefficients, values - surface, fit.weights)

    def _trimmed(self, values: Array, weights: Array, degrees: tuple[int, ...] = (1, 2, 2)) -> Fit:
        """Fit the better half of the blocks again and again, with polynomials of these degrees."""
        known = weights > 0
        fit = Fit(np.zeros(len(self.i)), values - robust.median(values[known]), weights)
        for degree in degrees:
            sizes = np.abs(fit.errors)
            kept = weights * (sizes <= 1.5 * robust.median(sizes[known]))
            fit = self._stiffest(values, kept, degree, steps=(False,))
        return fit

    def refined(self, values: Array, weights: Array, start: Fit, rounds: int = _ROUNDS) -> Fit:
        """Leave out the blocks that stand clear of a fit, and fit again.

        A smooth background that was too curved for the start is won back block by block, as the
        surface bends towards it. An object's sharp edge stops that.
        """
        fit = start
        for _ in range(rounds):
            kept = weights * ~_outliers(fit, weights)
            if not kept.any() or (fit is not start and np.array_equal(kept, fit.weights)):
                break
            fit = self._stiffest(values, kept, _DEGREES[-1], steps=(False, True))
            fit = self._anchored(fit, values, weights)
        return fit

    def plain_fit(self, values: Array, weights: Array) -> Fit:
        """Fit values that hold no objects."""
        return self._stiffest(values, weights, _DEGREES[-1], steps=(False, True))

    def fit(self, values: Array, weights: Array) -> Fit:
        """Fit values whose variances are inverse to their weights. Weights of 0 mark no value."""
        values = np.where(weights > 0, values, 0).astype(np.float64)
        level = values - jumps.quadrant_offsets(values, weights > 0)
        rims = jumps.sharp_rims(level, weights > 0)
        if rims.mean() > _MANY_RIMS:
            plane = self._trimmed(values, weights * jumps.edge_blocks(weights > 0), degrees=(1, 1))
            margin = jumps.margin_round_an_object(values, plane.errors, weights > 0, rims)
            if margin is not None:
                return self._stiffest(values, weights * margin, degree=2, steps=(False,))
        outside = jumps.outside_sharp_rims(rims, weights > 0)
        if outside.all():
            return self.refined(values, weights, self._trimmed(level, weights))
        start = self._anchored(self.plain_fit(level, weights * outside), level, weights)
        return self.refined(values, weights, start)


def _neighbour_correlation(fit: Fit) -> float:
    errors = fit.errors * np.sqrt(fit.weights)
    products = (errors[1:] * errors[:-1]).sum() + (errors[:, 1:] * errors[:, :-1]).sum()
    return float(products / (2 * (errors**2).sum() + 1e-300))


def _outliers(fit: Fit, weights: Array) -> Array:
    """Return the blocks that stand clear of a fit, alone or together with their neighbours."""
    errors, known = fit.errors * np.sqrt(weights), weights > 0
    limit = _OUTLIER * robust.inlier_spread(errors[known])
    alone = np.abs(errors) > limit
    rim = padded(errors.clip(-0.75 * limit, 0.75 * limit), 1)
    rows = rim[:-2] + rim[1:-1] + rim[2:]
    around = (rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]) / 3
    return alone | (
        np.abs(around) > max(limit, _OUTLIER * robust.inlier_spread(around[known & ~alone]))
    )


@functools.lru_cache(maxsize=16)
def blocks_of(shape: tuple[int, int]) -> Blocks:
    return Blocks(shape)
