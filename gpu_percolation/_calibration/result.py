"""Critical sizes and p-values from simulated largest clusters."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._labelling.lattice import Lattice
from .._support import archive, cache, checks
from .._support.arrays import Floats, Integers, to_host
from .tail import SMALLEST_ALPHA, tail_bound

MONTE_CARLO, TAIL_BOUND = "monte carlo", "tail bound"
RESOLVED = 10  # Trials resolve a probability when about this many of them should reach its size.
_QUICK_TAIL = 0.85  # Above this share of the critical p, the tail bound is slow.


class CriticalSize(NamedTuple):
    """A critical size, the 95% interval of its sampling error, and the method that gave it."""

    size: int
    low: int
    high: int
    method: str


def sampled_p_values(sizes: Integers) -> Floats:
    """Return the p-values of sizes 0, 1, 2 … The last one holds for every larger size.

    Counting the image itself as one more trial makes them valid for any number of trials.
    """
    at_least = np.cumsum(np.bincount(sizes, minlength=sizes.max() + 2)[::-1])[::-1]
    return (at_least + 1) / (len(sizes) + 1)


def first_at_most(p_values: Floats, alpha: float) -> int | None:
    found = np.flatnonzero(p_values <= alpha)
    return int(found[0]) if len(found) else None


class Calibration:
    """The largest cluster's distribution in empty images. `calibrate` makes one.

    Attributes
    ----------
    sizes : (trials,) int32 array
        The largest cluster of each simulated image.
    p : float
        The chance that a pixel is black; with `black_count`, the share that is.
    black_count : int or None
        The exact number of black pixels in each image, if that was fixed.
    shape, connectivity, exclude, seed, trials
        As given.
    """

    def __init__(
        self,
        lattice: Lattice,
        p: float,
        black_count: int | None,
        seed: int,
        sizes: Integers,
        folder: archive.PathLike | None = None,
    ) -> None:
        self.shape, self.connectivity, self.exclude = (
            lattice.shape,
            lattice.connectivity,
            lattice.exclude,
        )
        self.p, self.black_count, self.seed = p, black_count, seed
        self.sizes, self.trials = sizes, len(sizes)
        self._lattice, self._folder = lattice, folder

    def __repr__(self) -> str:
        return (
            f"Calibration(shape={self.shape}, p={self.p:.6g}, trials={self.trials}, "
            f"connectivity={self.connectivity})"
        )

    @functools.cached_property
    def _sampled(self) -> Floats:
        return sampled_p_values(self.sizes)

    @functools.cached_property
    def _tail(self) -> Floats:
        """The p-values with the bound where the trials give out: rows of (low, estimate, high)."""
        lattice, p, seed = self._lattice, self.p, self.seed
        key = ("tail", *lattice.key, p, seed)
        rows = cache.fetch(key, self._folder, lambda: tail_bound(lattice, p, seed))
        # With chance 1/2 or more, independent pixels give at least the exact count.
        rows = rows * (1 if self.black_count is None else 2)
        every_size = np.arange(max(rows.shape[1], len(self._sampled)))
        sampled, limit = self._sampled.take(every_size, mode="clip"), self._resolution
        bound = rows.take(every_size, axis=1, mode="clip").clip(SMALLEST_ALPHA / 10, min(limit, 1))
        return np.where(sampled >= limit, sampled, bound)

    @property
    def _resolution(self) -> float:
        return RESOLVED / (self.trials + 1)

    def _method(self, probability: float) -> str:
        """A slow tail bound is taken only for what the trials cannot reach at all."""
        share = self.p / self._lattice.critical_p
        limit = self._resolution if share <= _QUICK_TAIL else 1 / (self.trials + 1)
        return TAIL_BOUND if share < 1 and probability < limit else MONTE_CARLO

    def _p_values(self, alpha: float) -> Floats:
        """Return the p-values of sizes 0, 1, 2 …, by the method that suits alpha."""
        return self._tail[2] if self._method(alpha) == TAIL_BOUND else self._sampled

    def critical_size(self, alpha: float = 0.05) -> int:
        """Return the smallest size s with P(largest ≥ s) ≤ alpha.

        Where the trials cannot resolve alpha and p is subcritical, this uses the tail bound.

        Parameters
        ----------
        alpha : float
            The false-alarm rate.

        Returns
        -------
        int
            In pixels.

        Examples
        --------
        >>> calibrate((1, 1), 0.3).critical_size(alpha=0.5)
        1
        """
        alpha = checks.probability(alpha, "alpha")
        size = first_at_most(self._p_values(alpha), alpha)
        if size is not None:
            return size
        if self._method(alpha) == TAIL_BOUND:
            raise ValueError(f"alpha={alpha:g} is too small; the limit is {SMALLEST_ALPHA:g}")
        raise ValueError(
            f"{self.trials:,} trials cannot resolve alpha={alpha:g}, and no tail bound exists for "
            f"p={self.p:.4g}, which is not below the critical {self._lattice.critical_p:.4g}; use "
            f"at least {math.ceil(1 / alpha) - 1:,} trials (better "
            f"{math.ceil(RESOLVED / alpha):,}), "
            "or a threshold that makes fewer pixels black"
        )

    def estimate(self, alpha: float = 0.05) -> CriticalSize:
        """Return the critical size for `alpha`, with its uncertainty and its method.

        Parameters
        ----------
        alpha : float
            The false-alarm rate.

        Returns
        -------
        CriticalSize

        Examples
        --------
        >>> calibrate((20, 20), 0.3).estimate(0.05).method
        'monte carlo'
        """
        size, method = self.critical_size(alpha), self._method(alpha)
        if method == TAIL_BOUND:
            low, high = first_at_most(self._tail[0], alpha), size
        else:
            error = 1.96 * math.sqrt(alpha * (1 - alpha) / self.trials)
            low = first_at_most(self._sampled, alpha + error)
            high = first_at_most(self._sampled, alpha - error) or 0
        return CriticalSize(size, low or 1, high or self._lattice.sites + 1, method)

    def p_value(self, size: Any, *, tail: bool = False) -> Any:
        """Return the chance that an empty image has a cluster of this size or more; never 0.

        Sizes that the trials hardly reach take the tail bound. Above 0.85 of the critical p that is
        slow, and is done only with `tail`.

        Parameters
        ----------
        size : int or array
            In pixels.
        tail : bool
            Whether to compute the tail bound even where that is slow.

        Returns
        -------
        float, or a float64 array like `size`

        Examples
        --------
        >>> round(calibrate((1, 1), 0.3).p_value(1), 1)
        0.3
        """
        sizes = np.asarray(to_host(size))
        if sizes.dtype.kind not in "iuf" or not (sizes >= 0).all():
            raise ValueError(f"size must be a number of pixels, 0 or more, not {size!r}")
        index = np.ceil(np.minimum(sizes.astype(float), checks.MAX_PIXELS)).astype(np.int64)
        least = self._sampled.take(index, mode="clip").min(initial=1)
        values = self._p_values(0 if tail and least < self._resolution else least).take(
            index, mode="clip"
        )
        return values if values.ndim else float(values)

    def p_value_method(self, size: int) -> str:
        """Say which method gives this size's p-value: "monte carlo" or "tail bound".

        Parameters
        ----------
        size : int
            In pixels.

        Returns
        -------
        str

        Examples
        --------
        >>> calibrate((20, 20), 0.3).p_value_method(10)
        'monte carlo'
        """
        index = min(checks.whole_number(size, "size", 0), len(self._sampled) - 1)
        return self._method(self._sampled[index])

    def save(self, path: archive.PathLike) -> None:
        """Write the calibration to the file `path`, atomically.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> calibrate((20, 20), 0.3).save("null.npz")  # doctest: +SKIP
        """
        names = ("shape", "connectivity", "p", "black_count", "seed")
        fields = {name: getattr(self, name) for name in names}
        archive.write(path, "calibration", fields, {"sizes": self.sizes, "exclude": self.exclude})

    @classmethod
    def load(cls, path: archive.PathLike) -> "Calibration":
        """Read the calibration in the file `path`, or raise `SavedFileError` with the reason.

        Parameters
        ----------
        path : str or path

        Returns
        -------
        Calibration

        Examples
        --------
        >>> null = Calibration.load("null.npz")  # doctest: +SKIP
        """
        with archive.reading(path, "calibration") as (fields, arrays):
            lattice = Lattice.checked(
                fields["shape"], fields["connectivity"], arrays.get("exclude")
            )
            sizes, p = arrays["sizes"], checks.probability(fields["p"], "p", closed=True)
            plain = sizes.ndim == 1 and sizes.dtype.kind == "i"
            if not plain or sizes.min() < 0 or sizes.max() > lattice.sites:
                raise ValueError("its sizes do not fit its shape")
            count = fields["black_count"]
            if count is not None and checks.whole_number(count, "black_count", 0) > lattice.sites:
                raise ValueError("its black count does not fit its shape")
            return cls(lattice, p, count, checks.seed(fields["seed"]), sizes)
