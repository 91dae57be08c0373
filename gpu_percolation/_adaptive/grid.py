"""The blocks of an image, the pixels that are surveyed in them, and the terms of a surface.

All of it depends on the shape alone. A *surface* is a small matrix M. Its value at a pixel is
`rows.basis[y] @ M @ columns.basis[x]`.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._numerics.dither import scrambled
from .._support.arrays import Array, Floats, Integers

BLOCK = 16  # pixels a side, where the limits below allow
MIN_BLOCKS = 12  # along an axis, so that a surface can bend
MAX_BLOCKS = 24  # along an axis, which bounds the work of a fit
_MIN_BLOCK = 6  # pixels a side, in the thinnest images
SURVEYED = 36  # pixels in each block
_SPREADING_STEP = 11  # Visited in this order, the first few of them already cover the block.
FUNCTIONS = 10  # along an axis: 1, a step at the middle, t, t² … t⁸
# A surface has the first so many terms: a plane, steps between four amplifiers, higher degrees.
PLANE = 3
QUADRANTS = 6
QUARTIC = 18
SEXTIC = 31
OCTIC = 48
_RIM_VOTES = 8  # of a block at the edge. One in the middle has 1, since objects tend to lie there.
CELL = 12  # pixels a side: a multiple of the period of any colour mosaic
# Each surveyed pixel is read with its partners, so many pixels down and across. Those an even
# number away have its colour on a mosaic.
OWN, RIGHT, BELOW, NEAR = range(4)
_PARTNERS = ((0, 0), (0, 1), (1, 0), (2, 2))
PAIRS = 2048  # surveyed pixels with a partner, which are enough to count ties
NOWHERE = -1  # the place of a partner for which the image has no room


class Axis(NamedTuple):
    edges: NDArray[np.int32]  # of the blocks. The middle of the axis is one of them.
    block: NDArray[np.int32]  # of each pixel
    t: NDArray[np.float32]  # of each pixel, from -1 to 1
    basis: NDArray[np.float32]  # (pixels, FUNCTIONS)
    block_basis: NDArray[np.float32]  # its means over each block


class Terms(NamedTuple):
    """What a fit to one value for each block needs."""

    entries: NDArray[np.int32]  # of each term in a surface's matrix, the stiffest first
    design: NDArray[np.float64]  # (terms, blocks)
    pairs: NDArray[np.int32]  # (2, pairs) of blocks that are neighbours
    pairs_down: int  # So many of them come first, with one block above the other.
    step_design: NDArray[np.float64]  # (terms, pairs)
    votes: NDArray[np.int32]  # of each block, on which level is the background


class Grid(NamedTuple):
    rows: Axis
    columns: Axis
    terms: Terms
    areas: NDArray[np.float32]  # of the blocks
    places: NDArray[np.int32]  # (partners, SURVEYED, blocks, 2): a row and a column
    pairs: NDArray[np.int32]  # (2, about PAIRS, 2): some of those pixels, and their NEAR partners
    cells: NDArray[np.int32]  # (cells, 2): the corners of up to SURVEYED mosaic cells


def _axis(length: int) -> Axis:
    count = min(max(length // BLOCK, MIN_BLOCKS), MAX_BLOCKS, length // _MIN_BLOCK) // 2 * 2 or 1
    edges = (np.arange(count + 1) * length // count).astype(np.int32)
    sizes = np.diff(edges)
    t = ((2 * (np.arange(length) - length // 2) + 1) / length).astype(np.float32)
    powers = np.vander(t, FUNCTIONS - 1, increasing=True)
    basis = np.insert(powers, 1, np.sign(t), axis=1).astype(np.float32)
    means = (np.add.reduceat(basis, edges[:-1], dtype=float) / sizes[:, None]).astype(np.float32)
    return Axis(edges, np.arange(count, dtype=np.int32).repeat(sizes), t, basis, means)


def _terms(rows: Axis, columns: Axis) -> Terms:
    down, across = len(rows.block_basis), len(columns.block_basis)
    powers = sorted(np.ndindex(2 * down // 3 + 1, 2 * across // 3 + 1), key=sum)
    terms = [(i + (i > 0), j + (j > 0)) for i, j in powers if i + j <= FUNCTIONS - 2]
    steps = [(i, j) for i, j in ((0, 1), (1, 0), (1, 1)) if down > 2 * i and across > 2 * j]
    i, j = np.array(terms[:PLANE] + steps + terms[PLANE:], np.int32).T
    products = rows.block_basis.T[i, :, None] * columns.block_basis.T[j, None, :]
    design = np.ascontiguousarray(products.reshape(len(i), -1), np.float64)
    at = np.arange(down * across, dtype=np.int32).reshape(down, across)
    pairs = np.array([np.append(at[1:], at[:, 1:]), np.append(at[:-1], at[:, :-1])])
    step_design = design.take(pairs[0], axis=1) - design.take(pairs[1], axis=1)
    radius = np.maximum.outer(*(abs(np.linspace(-1, 1, count)) for count in (down, across)))
    votes = np.rint(1 + (_RIM_VOTES - 1) * radius.ravel() ** 4).astype(np.int32)
    return Terms(i * FUNCTIONS + j, design, pairs, at[1:].size, step_design, votes)


def _moved(places: Integers, step: int, length: int) -> Array:
    """Step forwards, or else backwards. Along an axis that is too short for either, stay."""
    backwards = np.where(places >= step, places - step, places)
    return np.where(places + step < length, places + step, backwards)


def _places(rows: Axis, columns: Axis, areas: Integers) -> NDArray[np.int32]:
    """Cut each block into equal parts, and take a pixel at random in each: no period can hide."""
    count = SURVEYED * areas.size
    jitter = scrambled(np.arange(count, dtype=np.uint32)).reshape(SURVEYED, *areas.shape) / 2**32
    parts = np.arange(SURVEYED)[:, None, None] * _SPREADING_STEP % SURVEYED
    y, x = np.divmod(((parts + jitter) / SURVEYED * areas).astype(int), np.diff(columns.edges))
    y, x = y + rows.edges[:-1, None], x + columns.edges[:-1]
    partners = [
        np.stack([_moved(y, down, len(rows.t)), _moved(x, across, len(columns.t))], axis=-1)
        for down, across in _PARTNERS
    ]
    places = np.array(partners, np.int32).reshape(len(_PARTNERS), SURVEYED, -1, 2)
    places[1:][(places[1:] == places[OWN]).all(axis=-1)] = NOWHERE
    return places


def _cells(height: int, width: int) -> Array:
    down, across = height // CELL, width // CELL
    count = min(down * across, SURVEYED)
    jitter = scrambled(np.arange(count, dtype=np.uint32)) / 2**32
    chosen = ((np.arange(count) + jitter) * (down * across) / max(count, 1)).astype(np.int32)
    return CELL * np.stack(np.divmod(chosen, max(across, 1)), axis=-1)


@functools.lru_cache(maxsize=32)
def grid_of(height: int, width: int) -> Grid:
    rows, columns = _axis(height), _axis(width)
    areas = np.outer(np.diff(rows.edges), np.diff(columns.edges))
    places = _places(rows, columns, areas)
    return Grid(
        rows=rows,
        columns=columns,
        terms=_terms(rows, columns),
        areas=areas.ravel().astype(np.float32),
        places=places,
        pairs=places[[OWN, NEAR], : PAIRS // areas.size].reshape(2, -1, 2).copy(),
        cells=_cells(height, width),
    )


def surface_at(surface: Floats, grid: Grid, y: Integers, x: Integers) -> Array:
    """Return a surface's values at some pixels."""
    rows, columns = grid.rows.basis @ surface.astype(np.float32), grid.columns.basis
    return np.einsum("...j,...j", rows.take(y, axis=0), columns.take(x, axis=0))


def surface_image(surface: Floats, grid: Grid) -> Array:
    return grid.rows.basis @ surface @ grid.columns.basis.T


def surveyed(image: Floats, places: Integers) -> Floats:
    """Return the image's values at some of `Grid.places`, and NaN for `NOWHERE`."""
    y, x = places[..., 0], places[..., 1]
    return np.where(y == NOWHERE, np.nan, image[y, x])
