"""The result that `detect` gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.arrays import Array, is_lazy, to_host
from .._support.printing import table_text


@dataclass(frozen=True, eq=False)
class Detection:
    """The verdict on each image. The arrays have the batch's shape, and lie where the images lie.

    Attributes
    ----------
    detected : bool array
    size : int32 array
        The largest cluster; with several scales or polarities, in the most significant one. For
        the adaptive test it is the heaviest cluster of the smoothed image: see `Detector.clusters`
        for the objects' own sizes.
    p_value : float64 array
        The chance of such a cluster in an empty image, or an upper bound on it. Never 0.
    method : str
        "adaptive", "monte carlo", "tail bound", "empty frames" or "surrogate frames".
    approximate : bool
        Whether the false-alarm rate is only near alpha: with surrogate frames; and, unless
        calibrated on empty frames, with `adaptive` or with both `flatten` and `multiscale`.

    Examples
    --------
    It is true if any image was detected.

    >>> images = np.stack([square((40, 40), 0), square((40, 40), 20)])
    >>> result = detect(images, noise=0.5, check=False)
    >>> bool(result), result.as_dict()["detected"].tolist()
    (True, [False, True])
    """

    detected: Array
    size: Array
    p_value: Array
    method: str
    approximate: bool

    def __bool__(self) -> bool:
        return bool(self.detected.any())

    def as_dict(self) -> dict[str, Array]:
        """Return the fields as flat NumPy columns, with a row for each image.

        `pandas.DataFrame` takes them. Results on a device are fetched, and lazy ones computed.

        Returns
        -------
        dict of (N,) arrays

        Examples
        --------
        >>> list(detect(square((40, 40), 20), noise=0.5, check=False).as_dict())
        ['detected', 'size', 'p_value', 'method', 'approximate']
        """
        arrays: Any = self.detected, self.size, self.p_value
        if is_lazy(self.detected):
            import dask

            arrays = dask.compute(*arrays)
        detected, size, p_value = (np.ravel(to_host(array)) for array in arrays)
        return {
            "detected": detected,
            "size": size,
            "p_value": p_value,
            "method": np.full(len(size), self.method),
            "approximate": np.full(len(size), self.approximate),
        }

    def __repr__(self) -> str:
        method = f"method={self.method!r}, approximate={self.approximate}"
        if is_lazy(self.detected):
            return f"Detection(not yet computed, shape={self.detected.shape}, {method})"
        columns = dict(list(self.as_dict().items())[:3])
        if not self.detected.ndim:
            detected, size, p_value = (column[0] for column in columns.values())
            return f"Detection(detected={detected}, size={size}, p_value={p_value:.3g}, {method})"
        count = f"{columns['detected'].sum():,} of {self.detected.size:,} images detected"
        images = {"image": np.arange(self.detected.size)}
        return f"Detection({count}, {method})\n{table_text(images | columns)}".rstrip()
