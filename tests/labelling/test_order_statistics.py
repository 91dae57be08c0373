import numpy as np
import pytest

from gpu_percolation._labelling import oracle
from gpu_percolation._labelling.oracle import Ranked
from gpu_percolation._runtime.batch import Batch
from gpu_percolation._support.arrays import to_host
from tests.labelling.test_agreement import DTYPES, extremes


def check(backend, batch, *shares, white_only=False):
    ranked = Ranked(*map(to_host, oracle.rank.on(backend)(batch, shares, white_only)))
    for i, image in enumerate(batch.images):
        kept = np.ones(image.shape, bool) if batch.exclude is None else ~batch.exclude[i]
        if white_only:
            threshold = batch.threshold[i] if batch.per_image else batch.threshold
            kept &= ~(image <= threshold if batch.dark else image >= threshold)
        ordered = sorted((v for v in image[kept].tolist() if v == v), reverse=not batch.dark)
        assert (ranked.usable[i] == len(ordered)).all()
        for j, share in enumerate(shares if ordered else ()):
            value = ordered[max(1, int(share * len(ordered) + 0.5)) - 1]
            assert ranked.value[i, j] == value
            assert ranked.beyond[i, j] == ordered.index(value)
            assert ranked.reached[i, j] == ordered.index(value) + ordered.count(value)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("dark", [False, True])
def test_extreme_values_and_ties(backend, dtype, dark, rng):
    images = rng.choice(extremes(dtype), (3, 50, 53))
    for shares in ([0.3], [0.001, 0.3, 0.31, 0.5, 0.999]):
        check(backend, Batch(images, exclude=rng.random(images.shape) < 0.3, dark=dark), *shares)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("dark", [False, True])
def test_among_the_white_pixels(backend, dtype, dark, rng):
    thresholds = extremes(dtype)[extremes(dtype) == extremes(dtype)]
    images = rng.choice(extremes(dtype), (len(thresholds), 9, 33))
    for threshold in (thresholds, 1, -np.inf, np.inf):
        check(backend, Batch(images, threshold, dark=dark), 0.5, white_only=True)


@pytest.mark.parametrize("shape", [(1, 2500), (300, 1), (40, 170)])
@pytest.mark.parametrize("offset", [0, 1000])
def test_eight_cuts_at_once(backend, shape, offset, rng):
    images = rng.normal(offset, 1, (2, *shape)).astype(np.float32)
    check(backend, Batch(images), *np.linspace(0.07, 0.93, 8))


@pytest.mark.parametrize("dtype", ["u1", "u2", "i4", "f4", "f8"])
@pytest.mark.parametrize("sigma", [0.3, 3, 30, 3000])
def test_many_cuts_in_rounded_noise_with_outliers(dtype, sigma, rng):
    """On the CPU these take one histogram, whose bins may or may not hold single values."""
    images = (
        rng.normal(4 * sigma + 50, sigma, (2, 60, 75)).clip(0).round().astype("i8").astype(dtype)
    )
    images[1, :9] = extremes(np.dtype(dtype))[-1]
    for exclude in (None, rng.random(images.shape) < 0.3):
        check("cpu", Batch(images, exclude=exclude), 0.0001, *np.linspace(0.07, 0.93, 7))


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_cuts_at_and_beside_both_zeros(backend, dtype, rng):
    tiny = np.finfo(dtype).smallest_subnormal
    images = rng.choice(np.array([-2, -1, -0.0, 0.0, 1, 2], dtype) * tiny, (1, 20, 30))
    for share in (0.1, 0.25, 0.4, 0.6, 0.75, 0.9):
        check(backend, Batch(images), share)


def test_images_that_differ_from_the_one_before(backend, rng):
    images = rng.normal(size=(8, 70, 90)).astype(np.float32)
    images[2] *= 1000
    images[3], images[5] = np.nan, np.sort(images[5], axis=None).reshape(70, 90)
    images[6] = 7
    check(backend, Batch(images), 0.39)
    check(backend, Batch(images[:, ::-1, ::2].astype(">f8")), 0.02)
