"""`fits.py`, compiled for the CPU.

Each term is a function of the row times one of the column. So the normal equations are summed along
the rows first, which takes a tenth of the work of summing each entry over all blocks.
"""

import math

import numpy as np

from .._numerics.cpu.fitting import dot
from .._runtime.cpu.jit import Pointer, advance, compiled, helper, raw
from .._runtime.cpu.values import floats, line
from .._support.arrays import Array
from .blocks import STEPS, Blocks
from .fits import RIDGE, TERM_PRICE, Fit

Terms = tuple[Array, Array, Array, Array]  # `Blocks.factors`
_SIDE = 32  # the most blocks along one
_FACTORS = 10  # the most along a side


@helper
def _normal_equations(
    terms: Terms, count: int, values: Array, weights: Array, normal: Array, spare: Pointer
) -> None:
    """Fill the lower triangle for the first `count` terms, with the right side as one more row."""
    of_rows, of_columns, i, j = terms
    down, across = values.shape
    by_row, product = advance(spare, _SIDE), spare
    for one in range(len(of_columns)):
        for y in range(down):
            for x in range(across):
                product[x] = line(weights, y)[x] * line(of_columns, one)[x]
            for other in range(one + 1):
                total = dot(product, line(of_columns, other), across)
                by_row[(one * (_FACTORS + 1) + other) * _SIDE + y] = total
                by_row[(other * (_FACTORS + 1) + one) * _SIDE + y] = total
            total = dot(product, line(values, y), across)
            by_row[(one * (_FACTORS + 1) + _FACTORS) * _SIDE + y] = total
    for row in range(count):
        sums = advance(by_row, j[row] * (_FACTORS + 1) * _SIDE)
        factor = line(of_rows, i[row])
        for column in range(row + 1):
            for y in range(down):
                product[y] = factor[y] * line(of_rows, i[column])[y]
            normal[row, column] = dot(product, advance(sums, j[column] * _SIDE), down)
        normal[count, row] = dot(factor, advance(sums, _FACTORS * _SIDE), down)


@helper
def _factorise(normal: Array, first: int, count: int, ridge: float, lower: Array) -> None:
    """Take Cholesky's factor of the terms from `first` on. Its extra row is each term's gain."""
    for row in range(first, count + 1):
        own = advance(line(lower, row), first)
        for column in range(first, min(row + 1, count)):
            rest = normal[row, column] - dot(
                own, advance(line(lower, column), first), column - first
            )
            if column < row:
                lower[row, column] = rest / lower[column, column]
            else:
                lower[row, row] = math.sqrt(max(rest + ridge, 1e-300))


@compiled
def _fit(
    terms: Terms,
    choices: Array,
    firsts: tuple[int, int],
    values: Array,
    weights: Array,
    work: tuple[Array, Array, Array],
    coefficients: Array,
    errors: Array,
) -> None:
    """A fit takes the terms from one of `firsts` up to one of `choices`."""
    (normal, lower, spare), (of_rows, of_columns, i, j) = work, terms
    count = choices[-1]
    known = 0
    weight = 0.0
    total = 0.0
    least_cost = np.inf
    for block in range(values.size):
        known += raw(weights)[block] != 0
        weight += raw(weights)[block]
        total += raw(weights)[block] * raw(values)[block] ** 2
        raw(errors)[block] = raw(values)[block]
    _normal_equations(terms, count, values, weights, normal, raw(spare))
    for attempt in range(1 + (firsts[0] != firsts[1]) if known else 0):
        first = firsts[attempt]
        _factorise(normal, first, count, RIDGE * weight, lower)
        gains = advance(line(lower, count), first)
        for choice in range(len(choices)):
            end, used = choices[choice], choices[choice] - first
            remaining = max(total - dot(gains, gains, used), 1e-12 * total + 1e-300)
            cost = known * math.log(remaining) + TERM_PRICE * used
            if not (cost < least_cost and used <= max(1, known / 3)):
                continue
            least_cost = cost
            for term in range(count - 1, -1, -1):
                rest = lower[count, term]
                for later in range(term + 1, end):
                    rest -= lower[later, term] * coefficients[later]
                coefficients[term] = rest / lower[term, term] if first <= term < end else 0
    for term in range(count):
        for y in range(len(values) if coefficients[term] else 0):
            height = coefficients[term] * of_rows[i[term], y]
            row = line(errors, y)
            for x in range(values.shape[1]):
                row[x] -= height * line(of_columns, j[term])[x]


def stiffest(
    blocks: Blocks, values: Array, weights: Array, degree: int, steps: tuple[bool, ...]
) -> Fit:
    choices = np.array([STEPS + n for d, n in blocks.terms_up_to.items() if d <= degree])
    firsts = (0 if steps[0] else STEPS), (0 if steps[-1] else STEPS)
    count = len(blocks.i)
    normal, lower = np.zeros((2, count + 1, count))
    work = normal, lower, np.empty((1 + _FACTORS * (_FACTORS + 1)) * _SIDE)
    fit = Fit(np.zeros(count), np.empty(blocks.shape), weights)
    values, weights = floats(values, np.float64), floats(weights, np.float64)
    _fit(blocks.factors, choices, firsts, values, weights, work, fit.coefficients, fit.errors)
    return fit
