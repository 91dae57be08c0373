"""One suite for every backend, against searches and counts that share no code with them."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import ndimage

import gpu_percolation as gp
from gpu_percolation._labelling.oracle import NEIGHBOURS
from tests.helpers import all_images, depth_first_labels, largest_in
from tests.shapes import PATTERNS

pytestmark = pytest.mark.core

DTYPES = list(
    map(np.dtype, ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8"])
)
connectivities = pytest.mark.parametrize("connectivity", [4, 6, 8])


def check(images, threshold, black, backend, connectivity=4, **options):
    flat = np.asarray(black).reshape(-1, *black.shape[-2:])
    expected = np.array([ndimage.label(one, NEIGHBOURS[connectivity])[0] for one in flat])
    options |= {"connectivity": connectivity, "backend": backend}
    labels, sizes = (
        gp.label(images, threshold, **options),
        gp.largest_cluster(images, threshold, **options),
    )
    assert labels.dtype == sizes.dtype == np.int32
    np.testing.assert_array_equal(labels, expected.reshape(black.shape))
    np.testing.assert_array_equal(
        sizes, np.reshape(list(map(largest_in, expected)), black.shape[:-2]), strict=False
    )


def extremes(dtype):
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind == "f":
        info = np.finfo(dtype)
        values = [
            0,
            info.smallest_subnormal,
            info.smallest_normal,
            0.1,
            0.5,
            1,
            info.max,
            np.inf,
            np.nan,
        ]
        return np.concatenate([np.array(values, dtype), -np.array(values, dtype)])
    info = np.iinfo(dtype)
    return np.array(
        [info.min, info.min + 1, 0, 1, 2, info.max // 2, info.max // 2 + 1, info.max - 1, info.max],
        dtype,
    )


@connectivities
def test_noise_matches_a_depth_first_search(scheduled_backend, connectivity, rng):
    images, shares = rng.random((4, 70, 131), np.float32), np.array([0.1, 0.4, 0.58, 0.9])
    expected = [
        depth_first_labels(one >= 1 - p, connectivity)
        for one, p in zip(images, shares, strict=True)
    ]
    options = {"connectivity": connectivity, "backend": scheduled_backend}
    np.testing.assert_array_equal(gp.label(images, 1 - shares, **options), expected)
    assert gp.largest_cluster(images, 1 - shares, **options).tolist() == list(
        map(largest_in, expected)
    )


@connectivities
def test_hard_patterns_across_tiles(scheduled_backend, connectivity):
    lone = np.zeros((131, 197), bool)
    lone[64, 128] = True
    images = np.array(
        [draw(131, 197) for draw in PATTERNS.values()] + [lone, ~lone, lone | True, lone & False]
    )
    check(images, 1, images, scheduled_backend, connectivity)


@connectivities
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 300), (300, 1), (2, 65), (63, 63), (64, 64), (65, 129), (3, 7), (129, 32)]
)
def test_shapes(backend, connectivity, shape, rng):
    images = rng.random((3, *shape), np.float32)
    check(images, 0.42, images >= 0.42, backend, connectivity)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_black_is_what_numpy_says(backend, dtype, rng):
    images = rng.choice(extremes(dtype), (5, 77))
    plain = [
        0,
        -0.0,
        0.1,
        1,
        -1,
        0.5,
        300,
        1e-45,
        5e-324,
        1e300,
        -1e300,
        np.inf,
        -np.inf,
        2**63 - 1,
        -(2**63),
    ]
    for threshold in [
        *plain,
        np.float32(0.1),
        np.float64(0.1),
        np.uint64(2**63 + 1),
        *extremes(dtype),
    ]:
        if threshold == threshold:
            with np.errstate(over="ignore"):
                check(images, threshold, images >= threshold, backend)
                check(images, threshold, images <= threshold, backend, polarity="dark")


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_a_threshold_for_each_image(backend, dtype, rng, request):
    for kind in {dtype, np.dtype("f8"), np.dtype("f2"), np.dtype("i8"), np.dtype("u8")}:
        thresholds = extremes(kind)[extremes(kind) == extremes(kind)]
        images = rng.choice(extremes(dtype), (len(thresholds), 4, 21))
        check(images, thresholds, images >= thresholds[:, None, None], backend)
        if backend == "cuda":
            cupy = request.getfixturevalue("cupy")
            for polarity in ("bright", "dark"):
                labels = gp.label(cupy.asarray(images), cupy.asarray(thresholds), polarity=polarity)
                np.testing.assert_array_equal(
                    labels.get(), gp.label(images, thresholds, polarity=polarity, backend="numpy")
                )


def test_memory_layouts(backend, rng, tmp_path):
    images = rng.random((2, 3, 40, 90), np.float32)
    np.save(tmp_path / "images.npy", images)
    unaligned = np.frombuffer(b"\0" + images.tobytes(), np.float32, offset=1).reshape(images.shape)
    views = [
        images[:, ::2, 3:, ::3],
        images[::-1, :, ::-1, ::-1],
        images[:, :, ::-1],
        np.asfortranarray(images),
    ]
    views += [images.astype(">f4"), (images * 2).astype(">i2"), unaligned, images.swapaxes(0, 1)]
    views += [
        np.load(tmp_path / "images.npy", mmap_mode="r"),
        np.broadcast_to(images[0, 0], (3, 40, 90)),
    ]
    for view in views:
        before = view.copy()
        check(view, 0.45, view >= 0.45, backend)
        np.testing.assert_array_equal(view, before)


def test_masks(backend, rng):
    images = rng.random((3, 70, 70))
    one, each = rng.random((70, 70)) < 0.2, rng.random(images.shape) < 0.2
    black = images >= 0.3
    check(images, 0.3, black & ~one.T, backend, exclude=one.T)
    check(images, 0.3, black & ~each, backend, exclude=each)
    check(np.ma.array(images, mask=each), 0.3, black & ~each, backend)
    check(np.ma.array(images, mask=each), 0.3, black & ~each & ~one, backend, exclude=one)


@pytest.mark.parametrize("stop_at", [1, 30, 100, 5000, 2**40])
def test_stop_at(scheduled_backend, stop_at, rng):
    images, thresholds = rng.random((3, 140, 140), np.float32), np.array([0.9, 0.55, 0.2])
    whole = gp.largest_cluster(images, thresholds, backend="numpy").tolist()
    stopped = gp.largest_cluster(images, thresholds, stop_at=stop_at, backend=scheduled_backend)
    assert stopped.tolist() == [min(size, stop_at) for size in whole]


@pytest.mark.parametrize("shape", [(0, 5, 5), (2, 0, 5, 5), (3, 0, 4), (0, 0)])
def test_nothing_to_look_at(backend, shape):
    np.testing.assert_array_equal(
        gp.largest_cluster(np.ones(shape), 0, backend=backend),
        np.zeros(shape[:-2], np.int32),
        strict=True,
    )
    assert gp.label(np.ones(shape), 0, backend=backend).shape == shape
    assert len(gp.clusters(np.ones(shape), 0, backend=backend)) == 0


# OEIS A006506, A066864 and A063443; then A059525 and A286139.
NO_NEIGHBOURS = {4: [2, 7, 63, 1234], 6: [2, 6, 42, 524], 8: [2, 5, 35, 314]}
ONE_CLUSTER = {4: [1, 13, 218, 11506], 8: [1, 15, 388, 37196]}


@connectivities
def test_counts_over_all_small_images(backend, connectivity):
    for side in range(1, 5 if backend == "cpu" else 4):
        images = all_images(side)
        sizes = gp.largest_cluster(images, 1, connectivity=connectivity, backend=backend)
        assert (sizes <= 1).sum() == NO_NEIGHBOURS[connectivity][side - 1]
        if connectivity in ONE_CLUSTER:
            assert ((sizes == images.sum(axis=(1, 2))) & (sizes > 0)).sum() == ONE_CLUSTER[
                connectivity
            ][side - 1]


def test_more_images_than_a_grid_dimension_holds(backend, rng):
    images = rng.random((66_000, 1, 2)) < 0.5
    np.testing.assert_array_equal(
        gp.largest_cluster(images, 1, backend=backend), images.sum(axis=(1, 2))
    )


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    arrays.arrays(bool, arrays.array_shapes(min_dims=2, max_dims=2, max_side=80)),
    st.sampled_from([4, 6, 8]),
    st.integers(0, 99),
)
def test_any_image_matches_a_depth_first_search(backend, image, connectivity, seed):
    image = image ^ (np.random.default_rng(seed).random(image.shape) < seed / 200)
    expected, options = (
        depth_first_labels(image, connectivity),
        {"connectivity": connectivity, "backend": backend},
    )
    np.testing.assert_array_equal(gp.label(image, 1, **options), expected)
    assert gp.largest_cluster(image, 1, **options) == largest_in(expected)
