"""The stiffest smooth surface that fits one value for each block of an image, but for objects."""

import math
from typing import NamedTuple

import numpy as np

from .._numerics import robust
from .._runtime.forms import has_cpu_form
from .._support.arrays import Array
from . import jumps
from .blocks import DEGREES, STEPS, Blocks

TERM_PRICE = 3.0  # Noise lowers χ² by 1 for each term, and a faint object by little more.
RIDGE = 1e-8
_OUTLIER = 4.0  # in standard errors
_ROUNDS = 3
_MANY_RIMS = 0.05  # of the blocks
_ANCHOR_WEIGHT = 0.1
_AS_CLOSE = 1.25  # More blocks with the same terms leave somewhat larger errors.


class Fit(NamedTuple):
    """A surface's coefficients, each block's error, and the weights that the blocks were given."""

    coefficients: Array
    errors: Array
    weights: Array


def _outliers(blocks: Blocks, fit: Fit, weights: Array) -> Array:
    """Return the blocks that stand clear of a fit, alone or together with their neighbours."""
    errors, known = fit.errors * np.sqrt(weights), weights > 0
    limit = _OUTLIER * robust.inlier_spread(errors[known])
    alone = np.abs(errors) > limit
    around = blocks.sums_of_nine(errors.clip(-0.75 * limit, 0.75 * limit)) / 3
    return alone | (
        np.abs(around) > max(limit, _OUTLIER * robust.inlier_spread(around[known & ~alone]))
    )


@has_cpu_form(".fits_cpu")
def stiffest(
    blocks: Blocks, values: Array, weights: Array, degree: int, steps: tuple[bool, ...]
) -> Fit:
    """Fit by least squares, with as many terms up to this degree as repay their price.

    `steps` lists the fits to try: with steps between the quadrants, without them, or both.
    """
    from scipy.linalg import lapack

    if not weights.any():
        return Fit(np.zeros(len(blocks.i)), values, weights)
    count = np.count_nonzero(weights)
    terms = blocks.terms[: STEPS + blocks.terms_up_to[degree]]
    weighted = terms * weights.ravel()
    normal, projected = weighted @ terms.T, weighted @ values.ravel()
    # Terms that the usable blocks hardly tell apart are kept small.
    normal += RIDGE * weights.sum() * np.eye(len(terms))
    total = weights.ravel() @ values.ravel() ** 2
    coefficients, least_cost = np.zeros(len(blocks.i)), math.inf
    for first in (0 if with_steps else STEPS for with_steps in steps):
        # One factorisation serves every degree, since each only adds terms at the end.
        lower = lapack.dpotrf(normal[first:, first:], lower=True)[0]
        gains = lapack.dtrtrs(lower, projected[first:], lower=True)[0]
        remaining = np.maximum(total - np.cumsum(gains**2), 1e-12 * total + 1e-300)
        for used in (STEPS - first + n for d, n in blocks.terms_up_to.items() if d <= degree):
            cost = count * math.log(remaining[used - 1]) + TERM_PRICE * used
            if cost < least_cost and used <= max(1, count / 3):
                least_cost, part = cost, lower[:used, :used]
                coefficients[:] = 0
                solved = lapack.dtrtrs(part, gains[:used], lower=True, trans=True)[0]
                coefficients[first : first + used] = solved
    surface = coefficients[: len(terms)] @ terms
    return Fit(coefficients, values - surface.reshape(blocks.shape), weights)


def _anchored(blocks: Blocks, fit: Fit, values: Array, weights: Array) -> Fit:
    """Keep a polynomial from running wild over the blocks that were left out of its fit.

    Each gets a light anchor: the middle one of its own value, the surface, and the level of
    the fitted blocks nearby. An object cannot pull that, however bright it is.
    """
    left_out = (weights > 0) & (fit.weights == 0)
    used = np.flatnonzero(fit.coefficients)
    if not left_out.any() or len(used) <= blocks.terms_up_to[1]:
        return fit
    nearby = blocks.nearby(fit.weights * values) / (blocks.nearby(fit.weights) + 1e-300)
    fitted = values - fit.errors
    anchors = nearby.clip(np.minimum(values, fitted), np.maximum(values, fitted))
    terms = blocks.terms[used]
    weighted = terms * np.where(left_out, _ANCHOR_WEIGHT * weights, fit.weights).ravel()
    normal = weighted @ terms.T + RIDGE * fit.weights.sum() * np.eye(len(used))
    coefficients = np.zeros(len(blocks.i))
    coefficients[used] = np.linalg.solve(
        normal, weighted @ np.where(left_out, anchors, values).ravel()
    )
    surface = (coefficients @ blocks.terms).reshape(blocks.shape)
    return Fit(coefficients, values - surface, fit.weights)


def _trimmed(
    blocks: Blocks, values: Array, weights: Array, degrees: tuple[int, ...] = (1, 2, 2)
) -> Fit:
    """Fit the better half of the blocks again and again, with polynomials of these degrees."""
    known = weights > 0
    fit = Fit(np.zeros(len(blocks.i)), values - robust.median(values[known]), weights)
    for degree in degrees:
        sizes = np.abs(fit.errors)
        kept = weights * (sizes <= 1.5 * robust.median(sizes[known]))
        fit = stiffest(blocks, values, kept, degree, steps=(False,))
    return fit


def refined(
    blocks: Blocks, values: Array, weights: Array, start: Fit, rounds: int = _ROUNDS
) -> Fit:
    """Leave out the blocks that stand clear of a fit, and fit again.

    A smooth background that was too curved for the start is won back block by block, as the
    surface bends towards it. An object's sharp edge stops that.
    """
    fit = start
    for _ in range(rounds):
        kept = weights * ~_outliers(blocks, fit, weights)
        if not kept.any() or (fit is not start and np.array_equal(kept, fit.weights)):
            break
        fit = stiffest(blocks, values, kept, DEGREES[-1], steps=(False, True))
        fit = _anchored(blocks, fit, values, weights)
    return fit


def plain_fit(blocks: Blocks, values: Array, weights: Array) -> Fit:
    """Fit values that hold no objects."""
    return stiffest(blocks, values, weights, DEGREES[-1], steps=(False, True))


def _with_edge_regained(blocks: Blocks, fit: Fit, values: Array, weights: Array) -> Fit:
    """Prefer a fit that starts from all the blocks, if it keeps more of them and is as close.

    A polynomial of high degree swings freely beyond the blocks that hold it. So a curved corner of
    the background, once left out, is not won back, and would look like an object.
    """
    left_out = (weights > 0) & (fit.weights == 0)
    is_stiff = not fit.coefficients[STEPS + blocks.terms_up_to[2] :].any()
    if is_stiff or not (left_out[[0, -1]].any() or left_out[:, [0, -1]].any()):
        return fit
    whole = refined(blocks, values, weights, plain_fit(blocks, values, weights))
    kept, roots = fit.weights > 0, np.sqrt(weights)
    before, after = (robust.inlier_spread((one.errors * roots)[kept]) for one in (fit, whole))
    keeps_more = np.count_nonzero(whole.weights) > np.count_nonzero(kept)
    return whole if keeps_more and after <= _AS_CLOSE * before else fit


def robust_fit(blocks: Blocks, values: Array, weights: Array) -> Fit:
    """Fit values whose variances are inverse to their weights. Weights of 0 mark no value."""
    values = np.where(weights > 0, values, 0).astype(np.float64)
    level = values - jumps.quadrant_offsets(values, weights > 0)
    rims = jumps.sharp_rims(level, weights > 0)
    if rims.mean() > _MANY_RIMS:
        plane = _trimmed(blocks, values, weights * jumps.edge_blocks(weights > 0), degrees=(1, 1))
        margin = jumps.margin_round_an_object(values, plane.errors, weights > 0, rims)
        if margin is not None:
            return stiffest(blocks, values, weights * margin, degree=2, steps=(False,))
    outside = jumps.outside_sharp_rims(rims, weights > 0)
    if outside.all():
        start = _trimmed(blocks, level, weights)
    else:
        start = _anchored(blocks, plain_fit(blocks, level, weights * outside), level, weights)
    return _with_edge_regained(blocks, refined(blocks, values, weights, start), values, weights)
