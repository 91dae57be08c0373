"""Arithmetic on samples and on one value for each block, which objects must not pull.

NaN stands for a missing value throughout.
"""

import numpy as np

from .._numerics.robust import MAD_TO_SIGMA
from .._support.arrays import Array, Floats, Integers, Mask
from .grid import FUNCTIONS, OCTIC, PLANE, QUADRANTS, QUARTIC, SEXTIC, Terms

TINY = 1e-30  # keeps a spread above 0
INLIER_REACH = 3.0  # in widths of a group's shortest half: about 3.4σ
RIDGE = 1e-6  # Gaps can leave a term undetermined.
GUESSES = (PLANE, QUADRANTS, QUARTIC, SEXTIC, OCTIC)  # terms
BLOCKS_A_TERM = 3  # at least. With fewer, a surface could swing between them.
STEP_REACH = 2.5  # in σ. A step between blocks that misses a guess by this has a quarter of a say.
JUMP = 3.0  # in σ. A step that misses by more counts no more against a guess.
# In σ², for each term that a guess adds. The first curve costs more: a wide object might buy it.
FIRST_PRICE = 8.0
PRICE = 2.0
KEPT = 3.5  # standard errors, for a term to stay in a surface that was guessed to be flat,
KEPT_IF_CURVED = 2.0  # and in one that was not
APART = 4.5  # in σ of the blocks about a surface. One that is further holds an object.
APART_IN_TEXTURE = 40.0  # Until it is whitened, a texture has shading that a surface must follow.
MAX_SCATTER = 1.0  # That σ is at most so many times that of the steps, which objects cannot widen.
MIN_APART = 0.25  # of the near blocks must be left, or those beside objects are not set aside


def quantile(values: Floats, share: float, votes: Integers | Mask | None = None) -> float:
    """Return the least value that, with those below it, has over this share of the votes, or 0."""
    counted = values if votes is None else np.repeat(values, np.ravel(votes))
    counted = counted[counted == counted]
    index = int(share * len(counted))
    return float(np.partition(counted, index)[index]) if len(counted) else 0.0


def scatter(values: Floats, votes: Integers | Mask | None = None) -> float:
    """Return a robust σ about 0."""
    return MAD_TO_SIGMA * quantile(np.abs(values), 0.5, votes) + TINY


def summaries(groups: Floats) -> tuple[Floats, Floats, Array]:
    """Return each column's middle, its σ, and how many values it has.

    They come from the values near its shortest half, so objects may cover nearly half of it.
    """
    ordered, count = np.sort(groups, axis=0), np.count_nonzero(groups == groups, axis=0)
    ends = np.arange(len(groups))[:, None] + count // 2
    widths = np.take_along_axis(ordered, np.minimum(ends, len(groups) - 1), axis=0) - ordered
    first = np.where(ends < count, widths, np.inf).argmin(axis=0), np.arange(groups.shape[1])
    centre = ordered[first] + widths[first] / 2
    offsets = (ordered - centre).astype(np.float64)
    near = np.abs(offsets) <= INLIER_REACH * widths[first]
    offsets, inliers = np.where(near, offsets, 0), np.maximum(near.sum(axis=0), 1)
    mean = offsets.sum(axis=0) / inliers
    variance = np.maximum((offsets**2).sum(axis=0) - inliers * mean**2, 0)
    return centre + mean, np.sqrt(variance / np.maximum(inliers - 1, 1)), count


def least_squares(design: Floats, values: Floats, weights: Floats, errors: float) -> Array:
    """Return the coefficients of the rows of `design`.

    Each term is made orthogonal to those before it. After the first, it is kept only if it then
    stands so many standard errors out of the noise. So a surface bends no more than it must.
    """
    weighted = design * weights
    gram, sums = weighted @ design.T + RIDGE * np.eye(len(design)), weighted @ values
    for term in range(len(design)):
        gram[term, term] = max(gram[term, term], RIDGE)
        ratios = gram[term, term + 1 :] / gram[term, term]
        sums[term + 1 :] -= ratios * sums[term]
        gram[term + 1 :] -= np.outer(ratios, gram[term])
    energies = sums**2 / np.diag(gram)
    noise = (weights @ values**2 - energies.sum()) / max(weights.sum() - len(design), 1)
    sums[1:] *= energies[1:] > errors**2 * noise
    return np.linalg.solve(np.triu(gram), sums)


def _step_sigma(terms: Terms, steps: Floats, known: Mask) -> float:
    """Bands make the steps along one axis far larger than those along the other."""
    axes = slice(terms.pairs_down), slice(terms.pairs_down, None)
    return max(scatter(steps[axis], known[axis]) for axis in axes)


def _guess(
    terms: Terms, values: Floats, weights: Floats, count: int, most: int
) -> tuple[Floats, float]:
    """Return the stiffest surface that explains the steps between neighbours, and their σ.

    An object spoils only the steps at its rim, however large it is, and those are outvoted.
    """
    one, other = terms.pairs
    both, steps = weights[one] * weights[other], values[one] - values[other]
    misses = best_misses = steps
    best, known = np.zeros(1), both > 0
    sigma = _step_sigma(terms, steps, known)
    for used in GUESSES[: GUESSES.index(count) + 1]:
        trust = both / (1 + (misses / (STEP_REACH * sigma)) ** 2) ** 2
        coefficients = least_squares(terms.step_design[: min(used, most)], steps, trust, errors=0)
        misses = steps - coefficients @ terms.step_design[: min(used, most)]
        sigma = min(sigma, _step_sigma(terms, misses, known))
        before, after = (
            np.minimum((m[known] / sigma) ** 2, JUMP**2).sum() for m in (best_misses, misses)
        )
        price = FIRST_PRICE if len(best) <= QUADRANTS else PRICE
        if before - after > price * (len(coefficients) - len(best)):
            best, best_misses = coefficients, misses
        elif used == QUARTIC and before - after < PRICE * (len(coefficients) - len(best)):
            break  # There is no sign of a curve.
    return best, sigma if known.any() else np.inf


def _quiet(
    terms: Terms, misses: Floats, known: Mask, step_sigma: float, slack: Array, limit: float
) -> Array:
    """Return the blocks that lie near a surface, without those that an object's rim may reach."""
    sigma = min(scatter(misses, terms.votes * known), MAX_SCATTER * step_sigma)
    near = known & (np.abs(misses) <= limit * sigma + slack)
    apart = near.copy()
    for one, other in (terms.pairs, terms.pairs[::-1]):
        apart[one[known[other] & ~near[other]]] = False
    return apart if apart.sum() > MIN_APART * near.sum() else near


def fit_surface(
    terms: Terms, values: Floats, weights: Floats, count: int, is_shaded: bool
) -> tuple[Floats, Mask]:
    """Return a surface of at most `count` terms through the blocks, and which hold no object."""
    known = weights > 0
    votes = terms.votes * known
    middle = quantile(values, 0.5, votes)
    values = np.where(known, values - middle, 0).astype(np.float64)
    most = max(int(known.sum()) // BLOCKS_A_TERM, 1)
    guessed, step_sigma = _guess(terms, values, weights, count, most)
    guess = guessed @ terms.design[: len(guessed)]
    guess += quantile(values - guess, 0.5, votes)
    # Where a guess curves steeply it is not exact, so a block may miss it by its curve's own step.
    bends = np.abs(guessed[QUADRANTS:] @ terms.step_design[QUADRANTS : len(guessed)])
    slack = np.zeros(len(values))
    np.maximum.at(slack, terms.pairs.ravel(), np.tile(bends, 2))
    # Under an object the guess stands in, so that the surface cannot swing there.
    limit = APART_IN_TEXTURE if is_shaded else APART
    anchored = np.where(
        _quiet(terms, values - guess, known, step_sigma, slack, limit), values, guess
    )
    count = min(count, most)
    errors = KEPT if len(guessed) <= QUADRANTS else KEPT_IF_CURVED
    coefficients = least_squares(terms.design[:count], anchored, weights, errors)
    quiet = _quiet(terms, values - coefficients @ terms.design[:count], known, step_sigma, 0, APART)
    coefficients[0] += middle
    surface = np.zeros((FUNCTIONS, FUNCTIONS))
    surface.flat[terms.entries[:count]] = coefficients
    return surface, quiet
