"""The compiled tables of clusters, against SciPy's labels."""

import numpy as np
import pytest

import gpu_percolation as gp
from gpu_percolation._support.arrays import to_host
from tests.labelling.test_agreement import connectivities, extremes
from tests.shapes import PATTERNS


def check(backend, images, threshold, **options):
    found, expected = (
        gp.clusters(images, threshold, backend=name, **options) for name in (backend, "numpy")
    )
    for name in ("image", "label", "size", "box", "centroid", "peak"):
        np.testing.assert_array_equal(
            to_host(getattr(found, name)), getattr(expected, name), name, strict=True
        )
    np.testing.assert_allclose(to_host(found.mass), expected.mass, rtol=1e-12, atol=1e-12)
    return expected


@connectivities
@pytest.mark.parametrize("min_size", [1, 7])
def test_noise(compiled, connectivity, min_size, rng):
    images, thresholds = rng.random((4, 70, 131), np.float32), np.array([0.9, 2, 0.42, 0.1])
    table = check(compiled, images, thresholds, connectivity=connectivity, min_size=min_size)
    assert 1 not in table.image and table.size.max() > 8000


def test_hard_patterns(compiled):
    images = np.array([draw(131, 134) for draw in PATTERNS.values()] + [np.ones((131, 134), bool)])
    check(compiled, images, 1, connectivity=8)


@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (300, 1), (64, 64), (3, 65)])
def test_shapes_masks_and_dark_clusters(compiled, shape, rng):
    images = rng.integers(0, 9, (3, *shape), np.uint8)[:, ::-1]
    check(compiled, images, 3, polarity="dark", exclude=rng.random(shape) < 0.2)


@pytest.mark.parametrize("dtype", ["f2", "f4", ">i2", "u8"])
def test_extreme_values(compiled, dtype, rng):
    values = extremes(np.dtype(dtype))
    for threshold in (1, np.finfo("f4").smallest_subnormal):
        check(compiled, rng.choice(values, (2, 9, 33)).astype(dtype), threshold)


def test_more_blocks_than_one_block_can_sum_at_once(compiled, rng):
    check(compiled, rng.random((256, 3, 4), np.float32), 0.6)


def test_chunks_on_the_device(cupy, rng, monkeypatch):
    monkeypatch.setattr("gpu_percolation._labelling.cuda._MAX_PIXELS", 2 * 20 * 30)
    check("cuda", rng.random((5, 20, 30), np.float32), 0.6)
