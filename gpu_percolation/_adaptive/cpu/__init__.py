"""The adaptive test's steps on the CPU: these call the compiled parts, and name their results.

An image's values become its scores in place, so `flat_scores` overwrites what it is given.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._runtime.cpu.jit import is_compiled
from ..._runtime.cpu.scratch import scratch, temporary
from ..._support.arrays import Floats, Mask
from ..bands import Lines, Refit
from ..encoding import Encoding, Rounding
from ..gaps import Gaps
from ..grid import Grid
from ..pyramid import BINOMIAL, Heaviest, Spread, Taps, sample_step
from ..scores import Curve, Noise
from ..whitening import fit_filter, patch_places
from .bands import flatten
from .encoding import finish_values, gaps_and_rounding, write_values
from .gaps import read_edges
from .pyramid import heaviest, smooth, spread_of
from .scores import fitted_noise
from .whitening import filtered, patch_products

_NO_MASK = np.zeros((0, 0), np.uint8)


def _plain(array: NDArray[Any]) -> NDArray[Any]:
    """Return an array of one of the few types and layouts that are compiled for."""
    dtype = {"?": np.uint8, "e": np.float32, "g": np.float64}.get(array.dtype.char)
    plain = np.require(array, dtype or array.dtype.newbyteorder("="), ["C", "A"]).view()
    plain.flags.writeable = False
    return plain


def encode(pixels: NDArray[Any], exclude: Mask | None, grid: Grid) -> tuple[Floats, Encoding]:
    pixels, mask = _plain(pixels), _plain(_NO_MASK if exclude is None else exclude)
    edges = read_edges(pixels, mask, grid.pairs)
    gaps, rounding = gaps_and_rounding(*edges, grid.pairs, *pixels.shape)
    values = temporary(pixels.shape, np.float32)
    write_values(pixels, *rounding[:4], values)
    mosaic = finish_values(values, mask, gaps[0], grid.cells)
    return values, Encoding(Gaps(*gaps), Rounding(*rounding), *mosaic)


def fit_noise(values: Floats, grid: Grid, is_texture: bool, is_whitened: bool) -> Noise:
    level, sigma, typical, curve, *others = fitted_noise(values, grid, is_texture, is_whitened)
    return Noise(level, sigma, typical, Curve(*curve), *others)


def flat_scores(values: Floats, grid: Grid, noise: Noise) -> tuple[Floats, Refit]:
    surfaces = noise.level, noise.sigma, noise.typical_sigma, noise.level_in_scores()
    level, rows, columns, clear, area = flatten(
        values, grid, *surfaces, tuple(noise.curve), noise.is_texture, noise.whitens, noise.holes
    )
    return values, Refit(level, Lines(*rows), Lines(*columns), clear, area)


def whiten(scores: Floats, grid: Grid) -> Floats:
    white: Floats = temporary(scores.shape, np.float32)
    filtered(scores, *fit_filter(*patch_products(scores, patch_places(grid))), white)
    return white


def smoothed_fields(scores: Floats, first: Taps, levels: int) -> list[Floats]:
    shapes = [(-(-len(scores) >> level), -(-scores.shape[1] >> level)) for level in range(levels)]
    room, fields = temporary((sum(map(math.prod, shapes)),), np.float32), [scores]
    for level, shape in enumerate(shapes):
        field, room = room[: math.prod(shape)].reshape(shape), room[math.prod(shape) :]
        smooth(fields[-1], BINOMIAL if level else first, field)
        fields.append(field)
    return fields[1:]


def measure_spread(field: Floats, level: int, grid: Grid, refit: Refit) -> Spread:
    blocks, clean = (grid.rows.block, grid.columns.block), (refit.rows.clean, refit.columns.clean)
    return Spread(*spread_of(field, level, sample_step(*field.shape), *blocks, *clean, refit.clear))


def weigh(field: Floats, threshold: float, rare_mass: float, connectivity: int) -> Heaviest:
    runs = len(field) * (field.shape[1] // 2 + 1)
    nodes = scratch("cluster_nodes", 2 * runs, np.int32).reshape(2, runs)
    masses = scratch("cluster_masses", runs, np.float64)
    return Heaviest(*heaviest(field, threshold, rare_mass, connectivity, nodes, masses))


def is_ready() -> bool:
    """Tell whether the steps can run without a long wait for the compiler."""
    return is_compiled(flatten)
