"""Order statistics and least squares over small arrays of float64, for compiled code."""

import numpy as np

from ..._runtime.cpu.jit import Pointer, advance, helper, summing


@helper
def numbers_first(values: Pointer, count: int, out: Pointer) -> int:
    """Copy the values that are not NaN to `out`, which may be `values`. Return their number."""
    kept = 0
    for i in range(count):
        value = out[kept] = values[i]
        kept += value == value
    return kept


@helper
def _move_to_front(values: Pointer, start: int, stop: int, limit: float) -> int:
    """Bring the values below the limit to the front, and return their end. Nothing branches."""
    end = start
    for i in range(start, stop):
        value = values[i]
        values[i] = values[end]
        values[end] = value
        end += value < limit
    return end


@helper
def select(values: Pointer, start: int, stop: int, index: int) -> float:
    """Reorder a stretch without NaN, so that `index` is as if it were sorted. Return that value."""
    while stop - start > 1:
        # Three values from inside the stretch, whose ends are its extremes if it is smooth.
        step = (stop - start) >> 2
        a, b, c = values[start + step], values[index], values[stop - 1 - step]
        pivot = max(min(a, b), min(max(a, b), c))
        below = _move_to_front(values, start, stop, pivot)
        if index < below:
            stop = below
        elif below > start:
            start = below
        elif not pivot < np.inf:  # A NaN, which an overflow can bring, must end the search too.
            break
        else:  # The pivot is the least value, so all its ties go at once.
            start = _move_to_front(values, start, stop, np.nextafter(pivot, np.inf))
            if index < start:
                break
    return float(values[index])


@helper
def median(values: Pointer, count: int, otherwise: float, spare: Pointer) -> float:
    """Return the median of the values that are not NaN, or `otherwise` if there is none."""
    numbers = numbers_first(values, count, spare)
    if not numbers:
        return otherwise
    high, low = select(spare, 0, numbers, numbers // 2), -np.inf
    if numbers & 1:
        return high
    for i in range(numbers // 2):
        low = max(low, spare[i])
    return low / 2 + high / 2


@summing
def total(values: Pointer, count: int) -> float:
    result = 0.0
    for i in range(count):
        result += values[i]
    return result


@summing
def dot(one: Pointer, other: Pointer, count: int) -> float:
    result = 0.0
    for i in range(count):
        result += one[i] * other[i]
    return result


@helper
def least_squares(
    terms: Pointer,
    used: int,
    weights: Pointer,
    values: Pointer,
    count: int,
    ridge: float,
    surface: Pointer,
    normal: Pointer,
) -> None:
    """Fit the first `used` rows of `terms` to the values, and write the fit to `surface`.

    `normal` has room for `used` + 1 rows of the normal matrix, whose last is the right side.
    """
    solution = advance(normal, used * used)
    for column in range(used):
        term = advance(terms, column * count)
        for i in range(count):
            surface[i] = weights[i] * term[i]
        for row in range(column, used):
            normal[row * used + column] = dot(surface, advance(terms, row * count), count)
        normal[column * used + column] += ridge
        solution[column] = dot(surface, values, count)
    for pivot in range(used):
        for row in range(pivot + 1, used + 1):
            factor = normal[row * used + pivot] / normal[pivot * used + pivot]
            for column in range(pivot + 1, min(row + 1, used)):
                normal[row * used + column] -= factor * normal[column * used + pivot]
    for i in range(count):
        surface[i] = 0
    for column in range(used - 1, -1, -1):
        rest = solution[column]
        for later in range(column + 1, used):
            rest -= normal[later * used + column] * solution[later]
        solution[column] = coefficient = rest / normal[column * used + column]
        term = advance(terms, column * count)
        for i in range(count):
            surface[i] += coefficient * term[i]
