"""Images in which one rare path through the CUDA tiles decides the answer."""

import numpy as np
import pytest

import gpu_percolation as gp
from gpu_percolation._runtime.batch import Batch
from tests.labelling.test_agreement import check, connectivities
from tests.labelling.test_order_statistics import check as check_ranks

pytestmark = pytest.mark.core

TILE = 64


@connectivities
def test_two_pixels_that_touch_across_a_seam_or_a_corner(backend, connectivity):
    """Every pair of neighbours around the corners of a tile, and of its 32-pixel words."""
    pairs = [
        ((y, x), (y + down, x + across))
        for y in (TILE - 2, TILE - 1, TILE)
        for x in (31, 32, TILE - 1, TILE)
        for down, across in [(0, 1), (1, -1), (1, 0), (1, 1)]
    ]
    images = np.zeros((len(pairs), TILE + 2, TILE + 2), bool)
    for image, (one, other) in zip(images, pairs, strict=True):
        image[one] = image[other] = True
    check(images, 1, images, backend, connectivity)


@connectivities
def test_opposite_edges_are_not_neighbours(backend, connectivity):
    images = np.zeros((2, 3 * TILE, 2 * TILE), bool)
    images[:, [TILE - 1, 2 * TILE - 1], -1] = images[:, [TILE, 2 * TILE], 0] = True
    images[1] = images[1, :, ::-1]
    images[:, 0, 5] = images[:, -1, 5] = True
    check(images, 1, images, backend, connectivity)


def test_a_rim_with_as_many_clusters_as_it_can_hold(scheduled_backend):
    """The middle tile's 126 single pixels all belong to the cluster around it."""
    image = np.ones((2 * TILE + 1, 2 * TILE + 1), bool)
    middle = image[TILE:-1, TILE:-1]
    middle[:] = np.indices(middle.shape).sum(axis=0) % 2 == 0
    middle[1:-1, 1:-1] = False
    assert middle.sum() == 126
    assert gp.largest_cluster(image, 1, backend=scheduled_backend) == image.sum()


def test_ranks_of_images_that_take_many_blocks(scheduled_backend, rng):
    images = rng.integers(0, 700, (2, 150, 171), np.uint16)
    check_ranks(scheduled_backend, Batch(images, exclude=rng.random(images.shape) < 0.1), 0.39)


@pytest.mark.parametrize("dtype", ["u1", "i1"])
def test_bytes_in_aligned_rows_at_every_threshold(dtype, cupy, rng):
    """Each image holds every byte in each of a word's four places."""
    values = np.arange(256).astype(dtype)
    images = (
        np.stack([np.roll(values, shift) for shift in range(4)]).reshape(1, 8, 128).repeat(256, 0)
    )
    for polarity, black in [
        ("bright", images >= values[:, None, None]),
        ("dark", images <= values[:, None, None]),
    ]:
        labels = gp.label(cupy.asarray(images), values, polarity=polarity)
        np.testing.assert_array_equal(labels.get() > 0, black)
    wide = rng.integers(0, 100, (2, 70, 144)).astype(dtype)
    check(wide, 42, wide >= 42, "cuda")


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_offsets_beyond_32_bits(axis, cupy, rng):
    """A small view whose last pixels lie over 4 GB from its first."""
    shape, strides = [3, 5, 6], [1 << 12, 1 << 7, 1]
    shape[axis] = 70
    strides[axis] = 65 << 20  # The second tile starts beyond 4 GB.
    extent = sum(stride * length for stride, length in zip(strides, shape, strict=True))
    if cupy.cuda.runtime.memGetInfo()[0] < 1.1 * extent:
        pytest.skip("the GPU has under 5 GB free")
    host = rng.integers(0, 100, shape, np.uint8)
    memory = cupy.cuda.MemoryPointer(cupy.cuda.Memory(extent), 0)
    images = cupy.ndarray(shape, np.uint8, memory, strides)
    for index, part in enumerate(np.moveaxis(host, axis, 0)):
        cupy.moveaxis(images, axis, 0)[index] = cupy.asarray(part)
    for function in (gp.largest_cluster, gp.label):
        expected = function(host, 40, backend="numpy")
        np.testing.assert_array_equal(function(images, 40).get(), expected)
