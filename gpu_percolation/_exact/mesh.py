"""Smooth images through one value for each block, leaving out the blocks that hold objects."""

import functools

import numpy as np

from .._support.arrays import Array, Floats, Integers
from .._support.resident import Resident

_BLOCKS_A_SIDE = 14  # along the shorter side: more than a surface of MAX_DEGREE needs
_MIN_BLOCK = 6  # pixels a side, which hold a block's SAMPLES
_MAX_BLOCK = 64  # pixels a side, so that a large image gets more blocks and a finer background
_MAX_BLOCKS_A_SIDE = 128  # It bounds the work of a fit.
_MIN_LOCAL_BLOCK = 24  # Following smaller blocks would remove ordinary objects.
OUTLIER = 5.5  # in median errors: Tukey's weights reach zero here
MIN_WEIGHT = 1e-4  # An outlier keeps this much, so that the fit stays determined.
SUPPLE_REACH = 3  # in median errors: a supple fit gives full weight within this
ROUNDS = 4  # of reweighting in a fit. A stiff fit starts further off, and takes twice as many.
STIFF = 2  # the highest degree of a surface that cannot bend to follow an object
MAX_CORRELATION = 0.08  # between neighbouring blocks' errors, in a surface that fits
MAX_DEGREE = 8
RIDGE = 1e-9
SAMPLES = 32  # of a block or a line, for its median
SAMPLE_STRIDE = 13  # between the columns of a block's samples, which then form an even lattice
TAPS = 4  # Pixels are interpolated by the cubic through the nearest blocks.


class Axis:
    """The blocks along one side of an image, and how pixels are interpolated between them."""

    def __init__(self, length: int, block: int, stride: int) -> None:
        self.blocks = max(1, min(length // block, _MAX_BLOCKS_A_SIDE))
        self.size, self.margin = length // self.blocks, length % self.blocks // 2
        starts = self.margin + self.size * np.arange(self.blocks)
        self.samples = starts[:, None] + sample_places(self.size, stride)
        self.covered = slice(self.margin, self.margin + self.blocks * self.size)
        place = (np.arange(length) + 0.5 - self.margin) / self.size - 0.5  # in blocks
        taps = min(TAPS, self.blocks)
        self.first = np.clip(np.floor(place) - 1, 0, self.blocks - taps).astype(np.int32)
        self.weights = np.zeros((length, TAPS))
        for tap in range(taps):
            others = np.delete(np.arange(taps), tap)
            self.weights[:, tap] = (((place - self.first)[:, None] - others) / (tap - others)).prod(
                1
            )

    def interpolated(self, values: Floats) -> Array:
        """Take a row of values for each block, and return one for each pixel."""
        rows = (values[np.minimum(self.first + tap, self.blocks - 1)] for tap in range(TAPS))
        return sum(row * weight[:, None] for row, weight in zip(rows, self.weights.T, strict=True))


def sample_places(length: int, stride: int = 1) -> Integers:
    """Return the middles of SAMPLES equal stretches, taking every `stride`-th in turn."""
    return (
        (2 * ((stride * np.arange(SAMPLES) + stride // 2) % SAMPLES) + 1) * length // (2 * SAMPLES)
    )


class Mesh:
    """The blocks of images of one shape, and the polynomials over them."""

    def __init__(self, height: int, width: int) -> None:
        block = min(max(min(height, width) // _BLOCKS_A_SIDE, _MIN_BLOCK), _MAX_BLOCK)
        self.rows, self.columns = Axis(height, block, 1), Axis(width, block, SAMPLE_STRIDE)
        self.shape = self.rows.blocks, self.columns.blocks
        self.local = block >= _MIN_LOCAL_BLOCK
        legendre = np.polynomial.legendre.legvander
        y, x = (legendre(np.linspace(-1, 1, n), min(MAX_DEGREE, n // 2)).T for n in self.shape)
        pairs = sorted((i + j, i, j) for i, j in np.ndindex(len(y), len(x)) if i + j <= MAX_DEGREE)
        # The terms are by rising degree, so that a polynomial takes the first few.
        self.terms = np.array([np.outer(y[i], x[j]).ravel() for _, i, j in pairs])
        self.terms_up_to = np.searchsorted(
            [pair[0] for pair in pairs], range(MAX_DEGREE + 1), "right"
        )

    @functools.cached_property
    def resident_tables(self) -> dict[type, list[Resident]]:
        """The fields of `MeshTables` in mesh.cuh, for each type of residual."""
        rows, columns = self.rows, self.columns
        shared = map(Resident, (self.terms, rows.first, columns.first, columns.weights))
        terms, first_row, *of_columns = shared
        return {
            real: [terms, first_row, Resident(rows.weights.astype(real)), *of_columns]
            for real in (np.float32, np.float64)
        }

    def samples(self, image: Floats) -> Array:
        """Return some pixels of each block, along the last axis."""
        return image[self.rows.samples[:, None], self.columns.samples]

    def blocks(self, image: Floats) -> Floats:
        """Return all the pixels of each block, along the last axis."""
        split = image[self.rows.covered, self.columns.covered].reshape(
            self.rows.blocks, self.rows.size, self.columns.blocks, self.columns.size
        )
        return split.swapaxes(1, 2).reshape(*self.shape, -1)

    def image(self, values: Floats) -> Array:
        return self.rows.interpolated(self.columns.interpolated(values.T).T)

    def _robust_fit(self, values: Floats, degree: int) -> tuple[Floats, Floats]:
        """Return a polynomial, and the errors that remain, scaled down for outliers."""
        known = np.isfinite(values).ravel()
        terms = self.terms[: self.terms_up_to[degree]]
        values = np.where(known, values.ravel(), 0)
        weights = known.astype(float)
        # A supple surface that dropped its outliers would lose the corners of a curved background.
        for turn in range(2 * ROUNDS if degree <= STIFF else ROUNDS):
            weighted = terms * weights
            normal = weighted @ terms.T + RIDGE * np.eye(len(terms))
            surface = np.linalg.solve(normal, weighted @ values) @ terms
            error = np.where(known, np.abs(values - surface), 1e300)
            error /= np.sort(error)[known.sum() // 2] + 1e-300
            if turn < ROUNDS:  # Least absolute deviations give a safe start.
                weights = known / np.maximum(error / (1 if degree <= STIFF else SUPPLE_REACH), 1)
            else:
                weights = known * (MIN_WEIGHT + (1 - np.minimum(error / OUTLIER, 1) ** 2) ** 2)
        return surface.reshape(self.shape), ((values - surface) * weights).reshape(self.shape)

    def smoothed(self, values: Floats, highest_degree: int, local: bool) -> Array:
        """Return the stiffest of three polynomials that leaves no pattern in its errors.

        A supple one would bend to faint objects. If none fits, `local` adds a 3×3 median of the
        rest. Values that are not finite are not known.
        """
        for degree in (1, STIFF, highest_degree):
            surface, errors = self._robust_fit(values, degree)
            alike = (errors[1:] * errors[:-1]).sum() + (errors[:, 1:] * errors[:, :-1]).sum()
            if not alike > 2 * MAX_CORRELATION * (errors**2).sum():
                return surface
        if not local:
            return surface
        rest = np.pad(np.where(np.isfinite(values), values - surface, 0), 1, "edge")
        windows = np.lib.stride_tricks.sliding_window_view(rest, (3, 3))
        return surface + np.median(windows, axis=(2, 3))


@functools.lru_cache(maxsize=32)
def mesh_for(height: int, width: int) -> Mesh:
    return Mesh(height, width)
