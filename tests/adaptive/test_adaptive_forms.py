"""The adaptive test's compiled forms give what its NumPy definition gives."""

import functools

import numpy as np
import pytest
from scipy import ndimage

import gpu_percolation as gp
from gpu_percolation._adaptive import checks, pyramid
from gpu_percolation._labelling.engine import Engine
from gpu_percolation._runtime.batch import Batch
from gpu_percolation._support.arrays import to_host
from tests import cameras

SHAPE = (64, 99)
NOISES = cameras.ORDINARY | cameras.HARD | cameras.OTHER


def scene(*parts):
    """Take pairs of a place and a contrast."""
    image = np.zeros(SHAPE)
    for place, contrast in zip(parts[::2], parts[1::2], strict=True):
        image[place] += contrast
    return image


SQUARE, HAIR = np.s_[20:34, 40:54], (np.arange(5, 35), np.arange(8, 38))
STRIPS = scene(np.s_[:6], 30, np.s_[:, -7:], 20, np.s_[30:50, 20], 3)
GRAIN = scene(np.s_[10::32, 8::28], 1, np.s_[26::32, 22::28], -1)
GRAIN = 8 * ndimage.convolve(GRAIN, np.ones((4, 4)))
# Between them, these take every branch of the steps.
CASES = {
    "plain objects": ("blur 1", scene(SQUARE, 9, np.s_[45:55, 70:80], -6)),
    "a hair and a spot": ("hot pixels", scene(HAIR, 30, np.s_[50:52, 80:82], 20)),
    "most of the image": ("white", scene(np.s_[8:-8, 9:-9], 30)),
    "an enclosed area": ("vignetting", scene(np.s_[14:50, 25:70], 8)),
    "crossing strips": ("row bands", STRIPS),
    "a scratch": ("column bands", scene(np.s_[20:, 60:62], 4)),
    "an object at a gap": ("zero border", scene(np.s_[8:22, 12:26], 8)),
    "a texture": ("white", GRAIN),
    "heavy tails": ("Cauchy", scene(SQUARE, 40)),
    "a stronger dark object": ("white", scene(SQUARE, -3, np.s_[45:55, 70:80], 1.5)),
    **{
        name: (name, scene(SQUARE, 1))
        for name in (
            *("round field", "saturated ramp", "padded by its edge", "10% NaN, blurred"),
            *("mosaic with gains", "four amplifiers", "glow in a corner", "waves", "camera"),
            *("quiet JPEG", "sparse counts", "coarse speckle", "heavy tails, blurred"),
        )
    },
}


def results(detector, images, backend):
    test, engine = detector._test, Engine(backend, detector._test.lattice.connectivity)
    given = detector._runner.taken(Batch(images), engine)
    result = test.evaluate(given, engine, may_wait=True)
    found = {"scores": result.residual.images, "diagnostics": test.diagnose(given, result, engine)}
    found |= {"detected": result.detected, "size": result.size, "p": result.p_value}
    return {name: to_host(array) for name, array in found.items()}


def assert_same_results(detector, images, backend):
    """Rounding may move a pixel over a threshold, and so into a cluster. Return the misfits."""
    found, expected = (results(detector, images, name) for name in (backend, "numpy"))
    tolerances = {"p": (0.05, 1e-9), "size": (0.01, 1), "diagnostics": (0.01, 0.02)}
    for name, array in expected.items():
        relative, absolute = tolerances.get(name, (2e-3, 2e-3))
        np.testing.assert_allclose(found[name], array, relative, absolute, err_msg=name)
    return detector._test.misfits(found["diagnostics"], found["detected"])


@functools.cache
def detector_for(shape, **options):
    return gp.Detector(shape, adaptive=True, **options)


@pytest.mark.parametrize("case", CASES)
def test_cameras_and_objects(compiled, case, rng):
    noise, clean = CASES[case]
    image = NOISES[noise](rng, clean).astype(np.float32)
    assert_same_results(detector_for(SHAPE), image[None], compiled)


@pytest.mark.parametrize("connectivity", [4, 6, 8])
def test_clusters_that_meet_only_at_corners(compiled, connectivity, rng):
    images = cameras.white(rng, scene(HAIR, 2.5, (HAIR[0], 90 - HAIR[1]), 2.5))[None]
    assert_same_results(detector_for(SHAPE, connectivity=connectivity, alpha=0.9), images, compiled)


@pytest.mark.parametrize("connectivity", [4, 6, 8])
@pytest.mark.parametrize("threshold", [0.5, -1.0])
def test_the_cpu_weighs_ragged_clusters_as_numpy_does(connectivity, threshold, rng):
    field = rng.standard_normal(SHAPE, np.float32)
    found = pyramid.weigh.on("cpu")(field, threshold, 2.0, connectivity)
    assert found == pytest.approx(pyramid.weigh(field, threshold, 2.0, connectivity))


def test_patches_at_the_edge(compiled, rng):
    y, x = np.indices(SHAPE)
    images = np.rint(rng.normal(60, 4, (3, *SHAPE))).astype(np.uint8)
    images[0, np.hypot(y - 30, x - 2) < 9] = images[1, :12, 40:60] = images[2, -9:, -9:] = 255
    misfits = assert_same_results(detector_for(SHAPE), images, compiled)
    assert misfits == [(1, checks.SATURATED), (2, checks.SATURATED)]


def test_holes_too_many_to_fill(compiled, rng):
    images = np.array([cameras.blur(1)(rng, scene(SQUARE, 2))] * 2, np.float32)
    images[0, ::2] = images[1, :, ::4] = np.nan
    assert_same_results(detector_for(SHAPE), images, compiled)


def test_the_callers_mask_is_not_missing_data(compiled, rng):
    images, mask = rng.normal(size=(2, 40, 50)).astype(np.float32), np.tri(40, 50, 25, bool)
    images[1, 3:] = np.nan
    images[1, :, :45] = np.nan
    detector = gp.Detector((40, 50), adaptive=True, exclude=mask, alpha=0.001)
    assert assert_same_results(detector, images, compiled) == [(1, checks.MOSTLY_GAPS)]


@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (45, 2), (9, 13), (33, 32)], ids=str)
def test_small_and_empty_images(compiled, shape, rng):
    images = rng.normal(size=(3, *shape)).astype(np.float32)
    images[0, : shape[0] // 3 + 1, : shape[1] // 4 + 1] += 6
    images[1], images[2, 0, 0] = np.nan, -np.inf
    assert_same_results(detector_for(shape, polarity="either", connectivity=8), images, compiled)


@pytest.mark.parametrize(("dtype", "level"), [("u1", 100), ("i8", -(2**62))])
def test_whole_numbers_drawings_and_masks(compiled, dtype, level, rng):
    shape = (40, 50)
    images = np.rint(rng.normal(0, 3, (2, *shape))).astype(np.int64)
    images[0, :, :6] = -30
    images[1] = 40 * (gp.square(shape, 20) - gp.square(shape, 14))
    detector = gp.Detector(
        shape, adaptive=True, polarity="dark", exclude=np.eye(*shape, dtype=bool)
    )
    assert_same_results(detector, (level + images).astype(dtype)[:, ::-1], compiled)


def test_an_image_whose_pixels_are_sampled(compiled, rng):
    shape = (190, 270)
    y, x = np.indices(shape)
    waves = np.sin(x / 12) * np.cos(y / 11)  # No polynomial follows these.
    image = cameras.camera(rng, waves + cameras.square(rng, shape, 20, 1)).astype(np.float32)
    assert_same_results(detector_for(shape), image[None], compiled)


def test_a_pattern_and_a_ranking_among_empty_images(compiled, rng):
    frames = rng.normal(size=(42, 48, 48)).astype(np.float32) + 9 * gp.square((48, 48), 12)
    frames[-1, 5:15, 5:15] += 2
    detector = gp.Detector.from_empty(frames[:40], adaptive=True, backend="cpu")
    assert_same_results(detector, frames[40:], compiled)
    assert detector.detect(frames[-1]).detected


def test_a_texture_with_a_solid_object(compiled, rng):
    frames = np.array([cameras.camera(rng, scene()) for _ in range(20)])
    detector = gp.Detector.from_empty(frames, adaptive=True, backend="cpu")
    assert_same_results(detector, cameras.camera(rng, scene(SQUARE, 12))[None], compiled)
