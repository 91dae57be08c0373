import numpy as np
import pytest

from gpu_percolation._backends import Batch
from gpu_percolation._clusters.stack import Engine
from tests.backends.test_agreement import DTYPES, extremes


def check(backend, batch, share):
    ranked = Engine(backend, 4).rank(batch, share)
    for i, image in enumerate(batch.images):
        values = image.ravel() if batch.exclude is None else image[~batch.exclude[i]]
        ordered = sorted((v for v in values.tolist() if v == v), reverse=not batch.dark)
        assert ranked.usable[i] == len(ordered)
        if ordered:
            value = ordered[max(1, int(share * len(ordered) + 0.5)) - 1]
            assert ranked.value[i] == value
            assert ranked.beyond[i] == ordered.index(value)
            assert ranked.reached[i] == ordered.index(value) + ordered.count(value)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("dark", [False, True])
def test_extreme_values_and_ties(backend, dtype, dark, rng):
    images = rng.choice(extremes(dtype), (3, 50, 53))
    for share in (0.001, 0.3, 0.5, 0.999):
        check(backend, Batch(images, exclude=rng.random(images.shape) < 0.3, dark=dark), share)


def test_images_that_differ_from_the_one_before(backend, rng):
    images = rng.normal(size=(8, 70, 90)).astype(np.float32)
    images[2] *= 1000
    images[3], images[5] = np.nan, np.sort(images[5], axis=None).reshape(70, 90)
    images[6] = 7
    check(backend, Batch(images), 0.39)
    check(backend, Batch(images[:, ::-1, ::2].astype(">f8")), 0.02)
