"""The "numpy" backend: plain NumPy and SciPy, short enough to check by eye.

It defines what the other backends must return. Each result lies where the images lie. On a device,
only `largest` and `label` take images from the host too. SciPy is slow to import, and the other
backends do not need it, so it is imported where it is used.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._runtime.batch import Batch
from .._runtime.forms import forms
from .._runtime.rule import black
from .._support.arithmetic import ceil_div
from .._support.arrays import Array, Floats, Integers
from .lattice import Lattice

NEIGHBOURS = {
    4: [[0, 1, 0], [1, 1, 1], [0, 1, 0]],
    6: [[1, 1, 0], [1, 1, 1], [0, 1, 1]],
    8: [[1, 1, 1], [1, 1, 1], [1, 1, 1]],
}


class Ranked(NamedTuple):
    """The k-th most extreme usable value, with k = max(1, round(share × usable)).

    Each array has a row for each image and a column for each share. The two zeros are equal.
    """

    value: Array  # of the images' dtype; arbitrary where no pixel is usable
    beyond: Array  # pixels more extreme than the value
    reached: Array  # pixels at least as extreme
    usable: Array  # pixels that are neither NaN nor excluded


class Table(NamedTuple):
    """The columns of `Clusters`. A mass is measured from the median of the image's white pixels."""

    image: NDArray[Any]
    label: Integers
    size: Integers
    box: Integers
    centroid: Floats
    peak: Floats
    mass: Floats

    @classmethod
    def empty(cls, rows: int, xp: Any) -> "Table":
        image, label, size = (xp.empty(rows, np.int64) for _ in range(3))
        box, centroid = xp.empty((rows, 4), np.int32), xp.empty((rows, 2))
        return cls(image, label, size, box, centroid, peak=xp.empty(rows), mass=xp.empty(rows))


def _black(batch: Batch, index: int) -> Array:
    threshold = batch.threshold[index] if batch.per_image else batch.threshold
    return black(batch.images[index], threshold, batch.dark)


def _labels(batch: Batch, index: int, connectivity: int) -> Array:
    from scipy import ndimage

    pixels = _black(batch, index)
    if batch.exclude is not None:
        pixels &= ~batch.exclude[index]
    return ndimage.label(pixels, NEIGHBOURS[connectivity], output=np.int32)[0]


@forms(cpu=".cpu", cuda=".cuda")
def label(batch: Batch, connectivity: int) -> Integers:
    """Return int32 labels, numbered in each image in raster order."""
    return np.stack([_labels(batch, i, connectivity) for i in range(len(batch.images))])


@forms(cpu=".cpu", cuda=".cuda")
def largest(batch: Batch, connectivity: int, stop_at: int) -> Integers:
    """Return min(largest cluster, stop_at) for each image, as int32."""
    labelled = (_labels(batch, i, connectivity) for i in range(len(batch.images)))
    sizes = [np.bincount(labels.ravel())[1:].max(initial=0) for labels in labelled]
    return np.minimum(sizes, stop_at).astype(np.int32)


@forms(cpu=".cpu", cuda=None)
def largest_of_small(
    image: NDArray[Any], threshold: float, dark: bool, connectivity: int, stop_at: int
) -> Array:
    """Return `largest` for one host image, in rows of adjacent pixels."""
    return largest(Batch(image[None], threshold, dark=dark), connectivity, stop_at)[0]


@forms(cpu=".cpu", cuda=".cuda")
def rank(batch: Batch, shares: Sequence[float], white_only: bool = False) -> Ranked:
    """Find up to eight order statistics of each image, or of its pixels that are not black."""
    shape = len(batch.images), len(shares)
    value = np.zeros(shape, batch.images.dtype.newbyteorder("="))
    beyond, reached, usable = np.zeros((3, *shape), np.int64)
    for i, image in enumerate(batch.images):
        kept = image == image if batch.exclude is None else (image == image) & ~batch.exclude[i]
        values = np.sort(image[kept & ~_black(batch, i) if white_only else kept])
        usable[i] = len(values)
        for j, share in enumerate(shares if len(values) else ()):
            k = max(1, int(share * len(values) + 0.5))
            value[i, j] = values[k - 1 if batch.dark else -k]
            reached[i, j] = black(values, value[i, j], batch.dark).sum()
            beyond[i, j] = reached[i, j] - (values == value[i, j]).sum()
    return Ranked(value, beyond, reached, usable)


@forms(cpu=".cpu", cuda=".cuda")
def tabulate(batch: Batch, connectivity: int, min_size: int) -> Table:
    """Describe the clusters of at least `min_size` pixels, by image and then by label."""
    from scipy import ndimage

    background = rank(batch, [0.5], white_only=True)
    sign = -1 if batch.dark else 1
    rows = []
    for index, labels in enumerate(label(batch, connectivity)):
        for number, (y, x) in ndimage.value_indices(labels, ignore_value=0).items():
            if len(y) >= min_size:
                values = batch.images[index][y, x].astype(np.float64)
                with np.errstate(invalid="ignore", over="ignore"):
                    mass = sign * (values - float(background.value[index, 0])).sum()
                box = (y.min(), x.min(), y.max() + 1, x.max() + 1)
                peak = sign * (sign * values).max()
                rows.append((index, number, len(y), box, (y.mean(), x.mean()), peak, mass))
    table = Table.empty(len(rows), np)
    for column, values in zip(table, zip(*rows, strict=True), strict=False):
        column[:] = values
    return table


def philox(counter: list[NDArray[Any]], key: tuple[int, int]) -> list[NDArray[Any]]:
    """Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), on uint64s that hold 32 bits."""
    a, b, c, d = np.broadcast_arrays(*(np.asarray(word, np.uint64) for word in counter))
    for step in range(10):
        key_0, key_1 = (key[0] + step * 0x9E3779B9) % 2**32, (key[1] + step * 0xBB67AE85) % 2**32
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a = second >> 32 ^ b ^ key_0
        b = second % 2**32
        c = first >> 32 ^ d ^ key_1
        d = first % 2**32
    return [a, b, c, d]


def uniforms(shape: tuple[int, int], seed: int, trial: int) -> Array:
    """Return every pixel's 32-bit uniform number.

    Each 32 pixels of a row share the counters (word, group, trial). Group g gives bits 31 - 4g
    down to 28 - 4g of all 32, so that fast backends can stop once every pixel is decided.
    """
    words = np.arange(shape[0] * ceil_div(shape[1], 32))
    numbers: Array = np.zeros((len(words), 32), np.uint32)
    for group in range(8):
        counter: list[Any] = [words, group, trial % 2**32, trial >> 32]
        for plane in philox(counter, (seed % 2**32, seed >> 32)):
            bits = np.unpackbits(plane.astype("<u4").view(np.uint8), bitorder="little")
            numbers = numbers << 1 | bits.reshape(-1, 32)
    return numbers.reshape(shape[0], -1)[:, : shape[1]]


@forms(cpu=".cpu", cuda=".cuda")
def simulate(lattice: Lattice, level: int, seed: int, trials: range) -> Integers:
    """Return these trials' largest clusters on the host. Black has chance level / 2³²."""
    exclude = None if lattice.exclude is None else lattice.exclude[None]
    images = (uniforms(lattice.shape, seed, trial)[None] < np.int64(level) for trial in trials)
    sizes = [largest(Batch(one, 1, exclude), lattice.connectivity, one.size) for one in images]
    return np.concatenate(sizes)
