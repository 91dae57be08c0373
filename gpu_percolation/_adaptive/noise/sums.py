"""Counts, samples and sums along the rows of one host image. Transpose it for its columns."""

import numpy as np

from ..._runtime.forms import has_cpu_form
from ..._support.arrays import Array

ROW_SAMPLES = 64


@has_cpu_form(".sums_cpu")
def row_counts(mask: Array) -> Array:
    return np.count_nonzero(mask, axis=1)


@has_cpu_form(".sums_cpu")
def row_samples(image: Array, usable: Array, counts: Array) -> Array:
    """Return up to ROW_SAMPLES evenly spaced usable pixels of each row, followed by NaN.

    `counts` has each row's number of usable pixels. A row whose count is 0 gives no samples.
    """
    steps = np.maximum(1, np.ceil(counts / ROW_SAMPLES).astype(int))
    picked = usable & (np.arange(image.shape[1]) % steps[:, None] == 0) & (counts > 0)[:, None]
    order = np.cumsum(picked, axis=1) - 1
    picked &= order < ROW_SAMPLES
    samples = np.full((len(image), ROW_SAMPLES), np.nan, np.float32)
    samples[np.nonzero(picked)[0], order[picked]] = image[picked]
    return samples


@has_cpu_form(".sums_cpu")
def piece_sums(
    image: Array, usable: Array, starts: Array, middles: Array, reach: float, squared: bool = False
) -> tuple[Array, Array]:
    """Cut each row at `starts`, and return the sum and the number of each piece's usable pixels.

    What is summed is a pixel's distance from its row's middle, clipped at `reach`, or its square.
    """
    terms = (image - middles[:, None]).clip(-reach, reach) * usable
    terms = terms**2 if squared else terms
    pieces = [slice(*ends) for ends in zip(starts, [*starts[1:], None], strict=True)]
    sums, counts = (
        np.stack([values[:, piece].sum(axis=1, dtype=np.float64) for piece in pieces], axis=1)
        for values in (terms, usable)
    )
    return sums, counts
