"""`comparing.py` in explicit vectors. A job is some rows of cells."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...._runtime.cpu.jit import (
    Pointer,
    advance,
    clear_bytes,
    compiled,
    copy_bytes,
    helper,
    inlined,
    raw,
)
from ...._runtime.cpu.lanes import (
    as_floats,
    bits_of,
    clipped,
    converted,
    counting,
    greater,
    lane,
    lanes_at,
    lanes_before,
    lesser,
    magnitudes,
    put_before,
    where,
    zeros_like,
)
from ...._runtime.cpu.singles import Single, unmasked
from ...._runtime.cpu.values import line
from ...._support import threads
from ...._support.arrays import Floats
from ..comparing import DITHER_FACTORS, LEVELS, PER_CHANGE, PER_EDGE, Comparison, Residual
from ..lighting import Light
from ..scene import UNWATCHED, BackgroundModel, Scale, cell_side

_LANES = 8
_FIRST_FACTOR, _SECOND_FACTOR = DITHER_FACTORS
_NO_VALUES = np.empty((0, 0), np.float32)
_NO_BLACK = np.empty((2, 0, 0), np.uint8)
# The rows of a job's float32 room. The first of each pair is for above the background.
_SPARE, _ERRORS, _ENVELOPE, _EXCESS, _ROWS = 0, 1, 2, 4, 6
_SPARE_SUMS = 2  # the row of its int32 room after the sums and the counts


@helper
def _widen(envelope: Floats, cell_row: int, side: int, room: Pointer, out: Pointer) -> None:
    """Write the greatest envelope around each column of pixels in a row of cells."""
    down, across = envelope.shape
    above, own = line(envelope, max(cell_row - 1, 0)), line(envelope, cell_row)
    below = line(envelope, min(cell_row + 1, down - 1))
    room[0] = room[across + 1] = np.float32(0)
    for cell in range(across):
        room[cell + 1] = max(above[cell], own[cell], below[cell])
    nothing = zeros_like(lanes_at(room, 0, _LANES))
    for cell in range(across):
        limit = nothing + max(room[cell], room[cell + 1], room[cell + 2])
        for x in range(cell * side, (cell + 1) * side, _LANES):
            put_before(out, x, limit, x + _LANES)


@inlined
def _expected(known: Any, light: Light) -> Any:
    expected = lesser(known * light.gain + light.offset, greater(known, light.brightest))
    return greater(expected, lesser(known, light.darkest))


@inlined
def _find_errors(
    rows: tuple[Pointer, ...], x: int, end: int, light: Light, per_level: Single
) -> bool:
    """Keep a vector's errors, add them to their columns, and tell whether any can be a change."""
    pixels, known, sigma, errors, levels, counts = rows
    value = as_floats(lanes_before(pixels, x, _LANES, end))
    usable = (lanes_before(sigma, x, _LANES, end) < UNWATCHED) & (magnitudes(value) < np.inf)
    error = where(usable, value - _expected(lanes_before(known, x, _LANES, end), light), np.nan)
    level = converted(clipped(error * per_level, LEVELS), np.int32) & usable
    put_before(errors, x, error, x + _LANES)
    put_before(levels, x, lanes_at(levels, x, _LANES) + level, x + _LANES)
    put_before(counts, x, lanes_at(counts, x, _LANES) - usable, x + _LANES)
    return bool(bits_of(magnitudes(error) > light.contrast))


@inlined
def _find_errors_without_gaps(
    rows: tuple[Pointer, ...], x: int, light: Light, per_level: Single
) -> bool:
    """The same, but it need not read the sigmas, and leaves the counts to its caller."""
    pixels, known, _, errors, levels, _ = rows
    error = as_floats(lanes_at(pixels, x, _LANES)) - _expected(lanes_at(known, x, _LANES), light)
    level = converted(clipped(error * per_level, LEVELS), np.int32)
    put_before(errors, x, error, x + _LANES)
    put_before(levels, x, lanes_at(levels, x, _LANES) + level, x + _LANES)
    return bool(bits_of(magnitudes(error) > light.contrast))


@helper
def _mark(
    model: BackgroundModel,
    y: int,
    x: int,
    light: Light,
    room: Floats,
    change_mask: Pointer,
) -> None:
    """Mark a vector's pixels, and raise their columns' excess."""
    height, width = model.background.shape
    row = line(model.background, y)
    known = lanes_before(row, x, _LANES, width)
    left = (
        lanes_before(row, x - 1, _LANES, width)
        if x
        else _shifted_in(row, width, line(room, _SPARE))
    )
    right = lanes_before(advance(row, 1), x, _LANES, width - 1)
    right = where(right == right, right, known)  # past the end of the row
    above = lanes_before(line(model.background, max(y - 1, 0)), x, _LANES, width)
    below = lanes_before(line(model.background, min(y + 1, height - 1)), x, _LANES, width)
    edge = magnitudes(right - left) + magnitudes(below - above)
    allowed = edge * (abs(light.gain) * PER_EDGE)
    allowed += magnitudes(_expected(known, light) - known) * PER_CHANGE
    error = lanes_at(line(room, _ERRORS), x, _LANES)
    upper, lower = line(room, _ENVELOPE), line(room, _ENVELOPE + 1)
    envelope = where(error > 0, lanes_at(upper, x, _LANES), lanes_at(lower, x, _LANES))
    noise = greater(
        lanes_before(line(model.sigma, y), x, _LANES, width) * light.sigmas, light.contrast
    )
    limit = greater(noise, envelope) + allowed
    size = magnitudes(error)
    put_before(change_mask, x, 0 - ((size > limit) + (size > limit + limit)), width)
    for which, signed in enumerate((error, 0 - error)):
        most = line(room, _EXCESS + which)
        excess = where(signed > light.contrast, signed - allowed, 0)
        put_before(most, x, unmasked(greater(excess, lanes_at(most, x, _LANES))), x + _LANES)


@helper
def _shifted_in(row: Pointer, width: int, spare: Pointer) -> Any:
    """Return the left neighbours of a row's first vector. The first pixel is its own."""
    spare[0] = row[0]
    copy_bytes(advance(spare, 1), row, 4 * min(width, _LANES))
    return lanes_at(spare, 0, _LANES)


@helper
def _compare_row(
    frame: NDArray[Any],
    model: BackgroundModel,
    y: int,
    light: Light,
    per_level: Single,
    has_gaps: bool,
    room: Floats,
    sums: NDArray[np.int32],
    change_mask: Pointer,
) -> None:
    """Few vectors hold a pixel that is beyond the contrast, and only those need their limits."""
    width = frame.shape[1]
    given = line(frame, y), line(model.background, y), line(model.sigma, y)
    rows = (*given, line(room, _ERRORS), line(sums, 0), line(sums, 1))
    notable = line(sums, _SPARE_SUMS)
    count = 0
    whole = width - width % _LANES
    if has_gaps:
        for x in range(0, whole, _LANES):
            notable[count] = np.int32(x)
            count += _find_errors(rows, x, x + _LANES, light, per_level)
    else:
        for x in range(0, whole, _LANES):
            notable[count] = np.int32(x)
            count += _find_errors_without_gaps(rows, x, light, per_level)
    notable[count] = np.int32(whole)
    count += whole < width and _find_errors(rows, whole, width, light, per_level)
    clear_bytes(change_mask, width)
    for index in range(count):
        _mark(model, y, notable[index], light, room, change_mask)


@inlined
def _total(lanes: Any) -> int:
    total = 0
    for index in range(_LANES):
        total += lane(lanes, index)
    return total


@inlined
def _threshold(
    rows: tuple[Pointer, ...], first: int, x: int, end: int, numbers: tuple[Single, ...]
) -> tuple[Any, Any]:
    """Dither a vector's errors in place, and write and return which are bright and dark."""
    errors, sigma, bright, dark = rows
    dither, upper, lower = numbers
    mixed = (counting(_LANES) + (first + x)) * _FIRST_FACTOR
    signed = converted((mixed ^ (mixed >> 15)) * _SECOND_FACTOR, np.int32)
    error = lanes_at(errors, x, _LANES) + converted(signed, np.float32) * dither
    unit = lanes_before(sigma, x, _LANES, end)
    is_bright, is_dark = (error > unit * upper) & 1, (error < unit * lower) & 1
    put_before(errors, x, error, x + _LANES)
    put_before(bright, x, is_bright, end)
    put_before(dark, x, is_dark, end)
    return is_bright, is_dark


@helper
def _threshold_row(
    errors: Pointer, sigma: Floats, y: int, residual: tuple[Any, ...], counts: NDArray[np.int64]
) -> None:
    height, width = sigma.shape
    salt, numbers, black, values = residual
    bright, dark = advance(raw(black), y * width), advance(raw(black), (height + y) * width)
    rows = errors, line(sigma, y), bright, dark
    first = y * width + salt
    whole = width - width % _LANES
    brights = darks = converted(zeros_like(counting(_LANES)), np.int32)
    if whole < width:
        brights, darks = _threshold(rows, first, whole, width, numbers)
    for x in range(0, whole, _LANES):
        is_bright, is_dark = _threshold(rows, first, x, x + _LANES, numbers)
        brights += is_bright
        darks += is_dark
    counts[0] += _total(brights)
    counts[1] += _total(darks)
    for x in range(width if values.size else 0):
        line(values, y)[x] = errors[x] / rows[1][x]


@helper
def _gather(
    most: Pointer,
    total: Pointer,
    paired_most: Pointer,
    paired_total: Pointer,
    side: int,
    cells: int,
) -> None:
    """Join neighbouring columns in pairs, until the first ones hold a value for each cell."""
    while side > 1:
        side //= 2
        for x in range(cells * side):
            paired_most[x] = most[2 * x] if most[2 * x] > most[2 * x + 1] else most[2 * x + 1]
        for x in range(cells * side):
            paired_total[x] = np.int32(total[2 * x] + total[2 * x + 1])
        copy_bytes(most, paired_most, 4 * cells * side)
        copy_bytes(total, paired_total, 4 * cells * side)


@compiled
def _compare_cells(
    frame: NDArray[Any],
    model: BackgroundModel,
    light: Light,
    per_level: Single,
    has_gaps: bool,
    side: int,
    cell_rows: tuple[int, int],
    out: Comparison,
    residual: tuple[Any, ...],
) -> NDArray[np.int64]:
    """Return the counts of black pixels."""
    cells = out.excess.shape[2]
    room = np.zeros((_ROWS, cells * side + 2 * _LANES), np.float32)
    sums = np.zeros((3, room.shape[1]), np.int32)
    spare = line(room, _SPARE)
    counts = np.zeros(2, np.int64)
    for cell_row in range(*cell_rows):
        for which in range(2):
            _widen(model.envelope[which], cell_row, side, spare, line(room, _ENVELOPE + which))
        room[_EXCESS:] = 0
        sums[:2] = 0
        top, bottom = cell_row * side, min(len(frame), (cell_row + 1) * side)
        if not has_gaps:
            sums[1, : frame.shape[1] // _LANES * _LANES] = bottom - top
        for y in range(top, bottom):
            _compare_row(
                frame, model, y, light, per_level, has_gaps, room, sums, line(out.change_mask, y)
            )
            if residual[2].size:
                _threshold_row(line(room, _ERRORS), model.sigma, y, residual, counts)
        for which in range(2):
            most, total = line(room, _EXCESS + which), line(sums, which)
            _gather(most, total, spare, line(sums, _SPARE_SUMS), side, cells)
            copy_bytes(line(out.excess[which], cell_row), most, 4 * cells)
            copy_bytes(line(out.errors[which], cell_row), total, 4 * cells)
    return counts


def compare(
    frame: NDArray[Any],
    model: BackgroundModel,
    light: Floats,
    scale: Scale,
    out: Comparison,
    residual: Residual | None,
) -> None:
    side = cell_side(frame.shape)
    wanted = residual or Residual(0, (0, 0), _NO_BLACK, counts=np.empty(3), values=None)
    values = _NO_VALUES if wanted.values is None else wanted.values
    numbers = np.array([scale.step * 2**-32, *wanted.thresholds], np.float32)
    asked = wanted.salt, tuple(numbers), wanted.black, values
    given = (
        frame,
        model,
        Light(*light),
        np.float32(LEVELS / scale.contrast),
        scale.has_gaps,
        side,
    )
    counts = []

    def work(span: slice) -> None:
        counts.append(_compare_cells(*given, (span.start, span.stop), out, asked))

    threads.run_all(work, threads.shares(out.excess.shape[1], side * frame.shape[1]))
    wanted.counts[:] = *np.sum(counts, axis=0), out.errors[1].sum()
