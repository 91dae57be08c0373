"""A grid of at most 32×32 blocks over an image, and the polynomials that can be fitted on it."""

import functools

import numpy as np

from .._runtime.forms import has_cpu_form
from .._support.arithmetic import ceil_div
from .._support.arrays import Array
from .noise.sums import piece_sums

DEGREES = (0, 1, 2, 4, 6, 8)
STEPS = 3  # terms that give each quadrant an offset of its own
_MIN_BLOCK, _MAX_BLOCKS_A_SIDE = 8, 32
_SAMPLES_A_SIDE = 8  # of a block, for its median
_LOCAL_WIDTH = 1.5  # blocks


class Axis:
    """The blocks along one side of an image. Their number is even, so two meet in the middle."""

    def __init__(self, length: int) -> None:
        self.blocks = max(1, min(length // _MIN_BLOCK, _MAX_BLOCKS_A_SIDE) // 2 * 2)
        edges = np.arange(self.blocks + 1) * length // self.blocks
        self.starts, self.sizes = edges[:-1], np.diff(edges)
        count = min(_SAMPLES_A_SIDE, self.sizes.min())
        self.samples = self.starts[:, None] + np.outer(self.sizes, np.arange(count) + 0.5) // count
        self.samples = self.samples.astype(np.int64)
        # Columns: Legendre's polynomials, then a step in the middle, where amplifiers meet.
        self.degree = min(DEGREES[-1], self.blocks // 2)
        places = np.arange(length) + 0.5
        polynomials = np.polynomial.legendre.legvander(2 * places / length - 1, self.degree)
        self.at_pixels = np.c_[polynomials, np.where(places < length // 2, -0.5, 0.5)]
        self.at_blocks = np.add.reduceat(self.at_pixels, self.starts) / self.sizes[:, None]
        centres = np.arange(self.blocks) + 0.5
        # Each pixel's weights for a straight line through the two nearest blocks' values.
        position = places * self.blocks / length - 0.5
        before = np.floor(position).clip(0, max(0, self.blocks - 2))[:, None]
        part = (position[:, None] - before) * (self.blocks > 1)
        distance = np.arange(self.blocks) - before
        self.between_blocks = (distance == 0) * (1 - part) + (distance == 1) * part
        self.adjacent = 1.0 * (np.abs(np.subtract.outer(centres, centres)) <= 1)
        self.near_blocks = np.exp(-((np.subtract.outer(centres, centres) / _LOCAL_WIDTH) ** 2) / 2)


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
        used = np.flatnonzero(is_step | (degree <= DEGREES[-1]))
        used = used[np.argsort(np.where(is_step, -1, degree)[used], kind="stable")]
        # The terms are the steps, and then the products of polynomials by rising degree.
        self.i, self.j = i[used], j[used]
        self.terms_up_to = {most: int(np.sum(degree <= most)) for most in DEGREES}
        terms = self.rows.at_blocks[:, None, self.i] * self.columns.at_blocks[None, :, self.j]
        self.terms = np.ascontiguousarray(terms.reshape(-1, len(self.i)).T)
        # The same for compiled code: each axis's functions, and which two make each term.
        self.factors = self.rows.at_blocks.T.copy(), self.columns.at_blocks.T.copy(), self.i, self.j

    def means(
        self, image: Array, usable: Array, reach: float, squared: bool = False, row_step: int = 1
    ) -> tuple[Array, Array]:
        """Return the mean of each block's usable pixels, and the share of them that is usable.

        Pixels are clipped at `reach`. The arrays may hold only every `row_step`-th row.
        """
        starts = ceil_div(self.rows.starts, row_step)
        middles = np.zeros(image.shape[1], np.float32)
        sums, counts = (
            np.add.reduceat(by_column.T, self.columns.starts, axis=1)
            for by_column in piece_sums(image.T, usable.T, starts, middles, reach, squared)
        )
        pixels = np.outer(np.diff(starts, append=len(image)), self.columns.sizes)
        return sums / np.maximum(counts, 1), counts / pixels

    def within(self, chosen: Array, mask: Array) -> Array:
        """Return the part of a mask that lies in the chosen blocks."""
        if chosen.all():
            return mask
        return mask & chosen.repeat(self.columns.sizes, axis=1).repeat(self.rows.sizes, axis=0)

    def sums_of_nine(self, values: Array) -> Array:
        """Return the sums over each block and its eight neighbours."""
        return self.rows.adjacent @ values @ self.columns.adjacent

    def nearby(self, values: Array) -> Array:
        """Return the Gaussian sums over the blocks around each block."""
        return self.rows.near_blocks @ values @ self.columns.near_blocks


@has_cpu_form(".blocks_cpu")
def block_samples(blocks: Blocks, image: Array, usable: Array) -> Array:
    """Return up to 64 pixels of each block, along the last axis. They are NaN where unusable."""
    places = blocks.rows.samples[:, None, :, None], blocks.columns.samples[None, :, None, :]
    return np.where(usable[places], image[places], np.float32(np.nan)).reshape(*blocks.shape, -1)


@functools.lru_cache(maxsize=16)
def blocks_of(shape: tuple[int, int]) -> Blocks:
    return Blocks(shape)
