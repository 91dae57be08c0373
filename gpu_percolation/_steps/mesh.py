"""Smooth images through one value for each block, leaving out the blocks that hold objects."""

import numpy as np

from .._support.arrays import Array, beside, namespace, to_host

_LEAST_BLOCK, _MOST_BLOCK, _BLOCKS_A_SIDE = 6, 64, 14
_LEAST_LOCAL_BLOCK = 24  # Following smaller blocks would remove ordinary objects.
_OUTLIER = 5.5  # in median errors: Tukey's weights reach zero here
_ROUNDS, _STIFF = 4, 2
_MOST_CORRELATION = 0.08  # between neighbouring blocks' errors, in a surface that fits


def _terms(shape: tuple[int, ...], degree: int) -> Array:
    legendre = np.polynomial.legendre.legvander
    y, x = (legendre(np.linspace(-1, 1, n), min(degree, n // 2)) for n in shape)
    pairs = [(i, j) for i in range(y.shape[1]) for j in range(x.shape[1]) if i + j <= degree]
    return np.stack([np.outer(y[:, i], x[:, j]).ravel() for i, j in pairs], axis=1)


def _robust_fit(meshes: Array, degree: int) -> tuple[Array, Array]:
    """Return a polynomial for each mesh, and the errors that remain, scaled down for outliers."""
    known, terms = np.isfinite(meshes).reshape(len(meshes), -1), _terms(meshes.shape[1:], degree)
    values, weights = np.where(known, meshes.reshape(known.shape), 0), known.astype(float)
    middle = known.sum(axis=1, keepdims=True) // 2
    # A supple surface that dropped its outliers would lose the corners of a curved background.
    for turn in range(2 * _ROUNDS if degree <= _STIFF else _ROUNDS):
        weighted = terms.T * weights[:, None, :]
        normal = weighted @ terms + 1e-9 * np.eye(terms.shape[1])
        surfaces = np.linalg.solve(normal, weighted @ values[..., None])[..., 0] @ terms.T
        error = np.where(known, np.abs(values - surfaces), 1e300)
        error /= np.take_along_axis(np.sort(error, axis=1), middle, axis=1) + 1e-300
        if turn < _ROUNDS:  # Least absolute deviations give a safe start.
            weights = known / np.maximum(error / (1 if degree <= _STIFF else 3), 1)
        else:
            weights = known * (1e-4 + (1 - np.minimum(error / _OUTLIER, 1) ** 2) ** 2)
    return surfaces.reshape(meshes.shape), ((values - surfaces) * weights).reshape(meshes.shape)


def smoothed(meshes: Array, degrees: tuple[int, ...], local: bool) -> Array:
    """Return for each mesh the stiffest polynomial that leaves no pattern in its errors.

    A supple one would bend to faint objects. If none fits, `local` adds a 3×3 median of the rest.
    """
    surfaces, unfitted = np.zeros(meshes.shape), np.arange(len(meshes))
    for degree in degrees:
        surfaces[unfitted], errors = _robust_fit(meshes[unfitted], degree)
        alike = (errors[:, 1:] * errors[:, :-1]).sum(axis=(1, 2))
        alike += (errors[:, :, 1:] * errors[:, :, :-1]).sum(axis=(1, 2))
        unfitted = unfitted[alike > 2 * _MOST_CORRELATION * (errors**2).sum(axis=(1, 2))]
        if not len(unfitted):
            return surfaces
    if local:
        rest = np.pad(
            np.nan_to_num(meshes - surfaces)[unfitted], ((0, 0), (1, 1), (1, 1)), "symmetric"
        )
        windows = np.lib.stride_tricks.sliding_window_view(rest, (3, 3), axis=(1, 2))
        surfaces[unfitted] += np.median(windows, axis=(3, 4))
    return surfaces


def _interpolation(centres: Array, places: Array) -> Array:
    """Return the matrix that takes values at `centres` to a spline's values at `places`."""
    from scipy.interpolate import make_interp_spline

    if len(centres) == 1:
        return np.ones((len(places), 1))
    return make_interp_spline(centres, np.eye(len(centres)), min(3, len(centres) - 1))(places)


class Mesh:
    """The blocks of a batch. Only their values, never the pixels, come to the host."""

    def __init__(self, images: Array) -> None:
        self.like, (self.count, height, width) = images, images.shape
        self.block = int(np.clip(min(height, width) // _BLOCKS_A_SIDE, _LEAST_BLOCK, _MOST_BLOCK))
        self.down, self.across = (max(1, min(side // self.block, 128)) for side in (height, width))
        self.tall, self.wide = height // self.down, width // self.across
        self.top, self.left = height % self.down // 2, width % self.across // 2
        self.removed = np.zeros((self.count, self.down, self.across))
        centres_y = self.top + (np.arange(self.down) + 0.5) * self.tall - 0.5
        centres_x = self.left + (np.arange(self.across) + 0.5) * self.wide - 0.5
        # The spline is evaluated on every fourth row, and is close enough to linear between them.
        self.to_rows = _interpolation(centres_y, np.arange(0, height + 4, 4))
        self.to_columns = _interpolation(centres_x, np.arange(width)).T

    def blocks(self, images: Array) -> Array:
        covered = images[:, self.top :, self.left :][
            :, : self.down * self.tall, : self.across * self.wide
        ]
        split = covered.reshape(self.count, self.down, self.tall, self.across, self.wide)
        return split.swapaxes(2, 3).reshape(-1, self.tall, self.wide)

    def arrange(self, values: Array) -> Array:
        return to_host(values).reshape(self.count, self.down, self.across).astype(np.float64)

    def image(self, meshes: Array) -> Array:
        rows = beside((self.to_rows @ meshes @ self.to_columns).astype(self.like.dtype), self.like)
        out, slopes = namespace(rows).empty_like(self.like), (rows[:, 1:] - rows[:, :-1]) / 4
        for offset in range(4):
            part = out[:, offset::4]
            part[...] = rows[:, : part.shape[1]] + slopes[:, : part.shape[1]] * offset
        return out

    def refine(self, images: Array, remaining: Array) -> None:
        """Fit the background afresh, given what each block still holds, and update the images."""
        before, local = self.removed, self.block >= _LEAST_LOCAL_BLOCK
        self.removed = smoothed(before + self.arrange(remaining), (1, 2, 8), local)
        images -= self.image(self.removed - before)
