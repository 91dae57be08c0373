"""`bands.py`, compiled for the CPU. Pieces are arrays of (4, blocks, lines)."""

import math
from typing import Any

import numpy as np

from ..._numerics.cpu.robust import LANES
from ..._runtime.cpu import singles
from ..._runtime.cpu.jit import Pointer, advance, allocating, compiled, helper, plain, popcount, raw
from ..._runtime.cpu.lanes import (
    bits_of,
    clipped,
    converted,
    counting,
    lanes_at,
    lanes_before,
    magnitudes,
    put_before,
    sum_of,
    where,
    zeros_like,
)
from ..._runtime.cpu.values import line
from ..._support.arrays import Floats, Integers, Mask
from ..bands import (
    BANDED,
    BARE,
    BARE_ERRORS,
    EVEN_SHARE,
    EVEN_VARIANCE,
    LAG,
    LONE_BAND,
    MAX_PULL,
    MEDIAN_SQUARE,
    MIN_CONTRAST,
    MIN_WEIGHT,
    NOISY_GAIN,
    SOURCE,
    SOURCE_IN_TEXTURE,
    STRONG,
    STRONG_BANDS,
    UNEVEN_OFFSET,
    WHOLE,
)
from ..grid import FUNCTIONS, OCTIC, Grid
from ..robust import TINY
from ..scores import MIN_SIGMA
from .robust import aligned_zeros, along_rows, fit_surface, less_terms, quantile, surface_at
from .scores import score_row, tamed

_TOTAL, _COUNT, _SOURCES, _ROUGHNESS = range(4)


@helper
def _sum_row(
    scores: Pointer, pulls: Pointer, edges: Integers, y: int, source: float, pieces: Floats
) -> None:
    for block in range(len(edges) - 1):
        total = rough = zeros_like(lanes_at(pulls, 0, LANES))
        count, sources, end = 0, 0, edges[block + 1]
        for x in range(edges[block], end, LANES):
            own = lanes_at(scores, x, LANES)
            present = (own == own) & (converted(counting(LANES), np.int32) < end - x)
            pull = where(present, lanes_at(pulls, x, LANES), 0)
            total, count = total + pull, count + popcount(bits_of(present))
            sources |= bits_of(magnitudes(pull) > source)
            rough += where(present, magnitudes(pull - lanes_at(pulls, x - LAG, LANES)), 0)
        at, plane = (
            advance(raw(pieces), block * pieces.shape[2] + y),
            pieces.shape[1] * pieces.shape[2],
        )
        at[_TOTAL * plane], at[_COUNT * plane] = sum_of(total), count
        at[_SOURCES * plane], at[_ROUGHNESS * plane] = sources, sum_of(rough)


@allocating
def _score_and_sum(
    values: Floats,
    grid: Grid,
    level: Floats,
    sigma: Floats,
    least: float,
    curve: Any,
    source: float,
) -> tuple[Floats, Floats]:
    """Turn the values into scores, one row behind the reading. Return the lines' pieces."""
    (height, width), rows, columns = values.shape, grid.rows, grid.columns
    levels, sigmas = along_rows(level, rows.basis), along_rows(sigma, rows.basis)
    of_rows = np.empty((4, len(columns.edges) - 1, height), np.float32)
    of_columns = aligned_zeros(4 * (len(rows.edges) - 1), width).reshape(4, len(rows.edges) - 1, -1)
    # Rings of the last rows, with room for a vector on either side.
    bent, excess, pulls = aligned_zeros(plain(12), width + 3 * LANES).reshape(3, 4, -1)
    for y in range(-1, height):
        up, own, down = line(excess, y + 3 & 3), line(excess, y & 3), line(excess, y + 1 & 3)
        if y + 1 < height:
            surfaces = line(levels, y + 1), line(sigmas, y + 1), least
            ahead = line(bent, y + 1 & 3)
            score_row(line(values, y + 1), raw(columns.t), width, *surfaces, curve, ahead, down)
        else:
            excess[y + 1 & 3] = 0
        if y < 0:
            continue
        scores, sums = line(bent, y & 3), of_columns[:, rows.block[y]]
        now, earlier = advance(line(pulls, y & 3), LANES), advance(line(pulls, y - LAG & 3), LANES)
        total, count, sources, rough = raw(sums[0]), raw(sums[1]), raw(sums[2]), raw(sums[3])
        for x in range(0, width, LANES):
            score, end = tamed(lanes_at(scores, x, LANES), up, own, down, x, curve), x + LANES
            put_before(line(values, y), x, score, width)
            present = score == score
            pull = where(present, clipped(score, MAX_PULL), 0)
            step = where(present, magnitudes(pull - lanes_at(earlier, x, LANES)), 0)
            put_before(now, x, pull, end)
            put_before(total, x, lanes_at(total, x, LANES) + pull, end)
            put_before(
                count, x, lanes_at(count, x, LANES) + where(present, zeros_like(pull) + 1, 0), end
            )
            found = where(magnitudes(pull) > source, zeros_like(pull) + 1, 0)
            put_before(sources, x, lanes_at(sources, x, LANES) + found, end)
            put_before(rough, x, lanes_at(rough, x, LANES) + step, end)
        _sum_row(scores, now, columns.edges, y, source, of_rows)
    return of_rows, of_columns


@allocating
def _offsets(means: Floats, counts: Floats, trusted: Mask) -> Floats:
    blocks, lines = means.shape
    weights, pieces = np.empty((blocks, lines), np.float32), np.zeros(lines, np.float32)
    for block in range(blocks):
        for i in range(lines):
            pieces[i] += trusted[block, i] & (counts[block, i] > 0)
    total, offsets, variance, freedom, bare = np.zeros((5, lines), np.float32)
    for block in range(blocks):
        for i in range(lines):
            weights[block, i] = counts[block, i] * np.float32(trusted[block, i] | (pieces[i] < 2))
        for i in range(lines):
            total[i] += weights[block, i]
            offsets[i] += weights[block, i] * means[block, i]
            freedom[i] += weights[block, i] > 0
    for i in range(lines):
        total[i], freedom[i] = max(total[i], 1), freedom[i] - 1
        offsets[i] /= total[i]
    for block in range(blocks):
        for i in range(lines):
            variance[i] += weights[block, i] * (means[block, i] - offsets[i]) ** 2
        for i in range(lines):
            lacks = np.float32(abs(means[block, i]) < np.float32(BARE) * abs(offsets[i]))
            own = lacks * counts[block, i] * (means[block, i] - offsets[i]) ** 2
            bare[i] = singles.unmasked(singles.greater(own, bare[i]))
    ordinary = np.full((3, lines), np.nan, np.float32)
    for i in range(lines):
        variance[i] /= max(freedom[i], 1)
        if pieces[i] >= 2:
            ordinary[0, i], ordinary[1, i], ordinary[2, i] = (
                variance[i],
                offsets[i] ** 2 * total[i],
                total[i],
            )

    noise = quantile(ordinary[0], 0.5)
    excess = max(quantile(ordinary[1], 0.5) / MEDIAN_SQUARE - BANDED * noise, 0)
    band_variance = excess / max(quantile(ordinary[2], 0.5), 1)
    for i in range(lines):
        energy = offsets[i] ** 2 * total[i]
        is_even = variance[i] <= max(
            EVEN_VARIANCE * noise, EVEN_SHARE**2 * energy / max(freedom[i], 1)
        )
        if freedom[i] <= 0 or bare[i] > BARE_ERRORS**2 * noise:
            offsets[i] = 0
        elif not (is_even and (pieces[i] < 2 or energy > LONE_BAND**2 * noise)):
            reach = np.inf if is_even else UNEVEN_OFFSET * math.sqrt(band_variance)
            shrunk = offsets[i] * band_variance / (band_variance + noise / total[i] + TINY)
            offsets[i] = min(max(shrunk, -reach), reach)
    return offsets


@allocating
def _lines(
    pieces: Floats, levels: Floats, basis: Floats, quiet: Mask, block_of: Integers, is_texture: bool
) -> tuple[Floats, Floats, Mask]:
    """`levels` has each line's coefficients of the functions along it, and `basis` their means."""
    blocks, lines = pieces.shape[1], len(block_of)
    means, contrast = np.empty((blocks, lines), np.float32), np.empty((blocks, lines), np.float32)
    clean, trusted = np.empty((blocks, lines), np.bool_), np.empty((blocks, lines), np.bool_)
    counts, rough, levels = pieces[_COUNT], pieces[_ROUGHNESS], levels.T.copy()
    total = pixels = 0.0
    for block in range(blocks):
        for i in range(lines):
            clean[block, i] = pieces[_SOURCES, block, i] == 0
            trusted[block, i] = clean[block, i] & quiet[block, block_of[i]]
        for i in range(lines):
            total += rough[block, i] * trusted[block, i]
            pixels += counts[block, i] * trusted[block, i]
    usual = np.float32(total / pixels + TINY if pixels else 1)
    for block in range(blocks):
        mean = line(means, block)
        for i in range(lines):
            mean[i] = pieces[_TOTAL, block, i] / singles.greater(counts[block, i], singles.ONE)
        for j in range(FUNCTIONS):
            function, coefficients = basis[block, j], line(levels, j)
            for i in range(lines):
                mean[i] -= coefficients[i] * function
        for i in range(lines):
            roughness = rough[block, i] / singles.greater(counts[block, i], singles.ONE)
            contrast[block, i] = (roughness - usual) / (roughness + usual)
    offsets, gains = _offsets(means, counts, trusted), _offsets(contrast, counts, trusted)
    sizes, widened = offsets.copy(), False
    for i in range(lines):
        excess = max(gains[i], MIN_CONTRAST)
        sizes[i], gains[i] = abs(sizes[i]), (1 - excess) / (1 + excess)
        widened |= gains[i] < NOISY_GAIN
    widened |= quantile(sizes, 0.5) > STRONG_BANDS
    most = np.inf if widened and not is_texture else 1
    for i in range(lines):
        gains[i] = min(gains[i], most) if sizes[i] < STRONG else np.nan
    return offsets, gains, clean


@allocating
def _refit_level(
    of_rows: Floats, grid: Grid, first: Floats, is_shaded: bool, holes: float
) -> tuple[Floats, Mask, Mask]:
    """Return the surface to take from the scores, the quiet blocks, and the clear ones."""
    terms, across = grid.terms, of_rows.shape[1]
    total, weights, shares = (
        np.zeros(len(grid.areas)),
        np.zeros(len(grid.areas)),
        np.zeros(len(grid.areas)),
    )
    for column in range(across):
        for y in range(of_rows.shape[2]):
            block, clean = grid.rows.block[y] * across + column, of_rows[_SOURCES, column, y] == 0
            total[block] += of_rows[_TOTAL, column, y] * clean
            weights[block] += of_rows[_COUNT, column, y] * clean
            shares[block] += of_rows[_COUNT, column, y]
    for block in range(len(total)):
        total[block] /= max(weights[block], 1)
        shares[block] /= grid.areas[block]
        weights[block] = max(weights[block] / grid.areas[block], MIN_WEIGHT * shares[block])
    negated = np.empty(len(terms.entries))
    for term in range(len(negated)):
        negated[term] = -raw(first)[terms.entries[term]]
    means = less_terms(total, negated, terms.design, plain(0))
    level, quiet = fit_surface(terms, means, weights, plain(OCTIC), is_shaded)
    for i in range(level.size):
        raw(level)[i] -= raw(first)[i]
    for block in range(len(shares)):
        shares[block] = shares[block] if quiet[block] else np.nan
    clear, least = quiet.copy(), WHOLE * max(quantile(shares, 0.5), 1 - 2 * holes)
    for block in range(len(shares)):
        clear[block] = shares[block] >= least
    return level, quiet.reshape(-1, across), clear.reshape(-1, across)


@compiled
def flatten(
    values: Floats,
    grid: Grid,
    level: Floats,
    sigma: Floats,
    typical: float,
    first: Floats,
    curve: Any,
    is_texture: bool,
    whitens: bool,
    holes: float,
) -> tuple[Any, ...]:
    """Turn the values into flat scores, in place. Return the fields of `Refit`."""
    (height, width), rows, columns = values.shape, grid.rows, grid.columns
    is_shaded, least = is_texture and whitens, MIN_SIGMA * typical
    source = SOURCE_IN_TEXTURE if is_shaded else SOURCE
    of_rows, of_columns = _score_and_sum(values, grid, level, sigma, least, curve, source)
    rest, quiet, clear = _refit_level(of_rows, grid, first, is_shaded, holes)
    levels = along_rows(rest, rows.basis)
    across = _lines(of_rows, levels, columns.block_basis, quiet.T.copy(), rows.block, is_texture)
    down = _lines(
        of_columns,
        along_rows(rest.T.copy(), columns.basis),
        rows.block_basis,
        quiet,
        columns.block,
        is_texture,
    )
    area, t, offsets, gains = 0, raw(columns.t), raw(down[0]), raw(down[1])
    for y in range(height):
        row, surface, offset, gain = line(values, y), line(levels, y), across[0][y], across[1][y]
        for x in range(0, width, LANES):
            flat = lanes_before(row, x, LANES, width) - surface_at(
                surface, lanes_before(t, x, LANES, width)
            )
            flat -= lanes_before(offsets, x, LANES, width) + offset
            flat *= lanes_before(gains, x, LANES, width) * gain
            put_before(row, x, flat, width)
            area += popcount(bits_of(flat == flat))
    return rest, across, down, clear, area
