"""An exact test is right, or says that it is not."""

import numpy as np
import pytest
from scipy import ndimage, stats

import gpu_percolation as gp
from gpu_percolation._labelling.engine import Engine
from gpu_percolation._model_check.model_check import ModelCheck
from gpu_percolation._runtime.batch import Batch
from tests import cameras
from tests.helpers import assert_rate_at_least, assert_rate_at_most, with_warnings

SHAPE = (200, 200)
Y, X = np.indices(SHAPE) / 199
FEW = {"trials": 200}  # The check does not use the null tables.
NOISES = cameras.ORDINARY


def noise_with(scene):
    return lambda rng: cameras.white(rng, scene(rng) if callable(scene) else scene)


def empty(name):
    return lambda rng: NOISES[name](rng, 0 * X)


MISFITS = {
    "zero border": ({}, empty("zero border"), "exclude"),
    "zero border, flattened": ({"flatten": True}, empty("zero border"), "exclude"),
    "round field": ({}, empty("round field"), "exclude"),
    "detector gaps": ({}, empty("detector gaps"), "exclude"),
    "dead columns": ({}, lambda rng: rng.normal(99, 9, SHAPE) * (X * 199 % 40 < 39), "exclude"),
    "dead patch": (
        {},
        lambda rng: rng.normal(99, 9, SHAPE) * (1 - gp.square(SHAPE, 40)),
        "exclude",
    ),
    "gentle ramp": ({"multiscale": True}, noise_with(0.2 * X), "gradient"),
    "vignetting": ({"polarity": "either"}, noise_with(-8 * cameras.radius(X) ** 2), "gradient"),
    "step": ({"flatten": True}, noise_with(1.0 * ((X < 0.5) & (Y < 0.5))), "step"),
    "mosaic": ({}, empty("raw mosaic"), "mosaic"),
    "bands": ({}, empty("row bands"), "banded"),
    "JPEG": ({}, empty("JPEG 75"), "adaptive=True"),
    "slight blur": ({}, empty("blur 0.4"), "correlated"),
    "dark object": ({}, noise_with(-3 * gp.square(SHAPE, 60)), "opposite polarity"),
}


@pytest.mark.parametrize("name", MISFITS)
def test_a_misfit_warns_and_names_the_cure(name, rng):
    options, draw, text = MISFITS[name]
    detector = gp.Detector(SHAPE, **FEW, **options)
    assert_rate_at_least(with_warnings(detector, [draw(rng) for _ in range(60)], text)[1], 0.95)


@pytest.mark.parametrize("options", [{}, {"noise": 1}, {"polarity": "dark"}], ids=str)
def test_a_small_spot_is_found_or_warned_of(options, rng):
    sign = -1 if "polarity" in options else 1
    images = [sign * cameras.white(rng, cameras.square(rng, SHAPE, 5, 100)) for _ in range(10)]
    found, warned = with_warnings(gp.Detector(SHAPE, **FEW, **options), images, "spot")
    np.testing.assert_array_equal(warned, ~found)


def test_a_spot_below_min_size_is_not_wanted(rng):
    image = rng.normal(size=SHAPE) + 100 * gp.square(SHAPE, 5)
    assert not gp.detect(image, min_size=500, **FEW).detected


@pytest.mark.parametrize(
    "noise",
    [stats.norm(), stats.cauchy(), stats.poisson(0.5), stats.bernoulli(0.01)],
    ids=lambda noise: noise.dist.name,
)
@pytest.mark.parametrize("shape", [(64, 64), (24, 100)], ids=str)
def test_images_that_fit_hardly_ever_warn(noise, shape, rng):
    images = Batch(noise.rvs((2500, *shape), random_state=rng))
    misfits = ModelCheck(polarities=(False,)).look(images, Engine("cpu", 4))
    assert_rate_at_most(np.isin(np.arange(2500), [one.image for one in misfits]), 0.002)


@pytest.mark.parametrize("call", ["detect", "label", "clusters"])
@pytest.mark.parametrize("where", ["host", "cuda"])
def test_every_image_of_every_call_is_checked(call, where, rng, request):
    images = rng.normal(size=(11, 48, 70)).astype(np.float32)
    images[4] = ndimage.gaussian_filter(images[4], 1)
    given = images if where == "host" else request.getfixturevalue("cupy").asarray(images)
    with pytest.warns(gp.ModelWarning, match=r"correlated.*adaptive=True.*\(image 4\)"):
        getattr(gp.Detector((48, 70), **FEW), call)(given)


def test_an_excluded_border_fits(rng):
    detector = gp.Detector(SHAPE, exclude=(X < 0.1) | (Y < 0.1), **FEW)
    assert not with_warnings(detector, [empty("zero border")(rng) for _ in range(20)])[1].any()


@pytest.mark.parametrize("gain", [0.98, 1.02])
def test_a_change_of_gain_since_the_empty_frames_is_told(gain, rng, tmp_path):
    scene = ndimage.gaussian_filter(rng.normal(size=SHAPE), 6)
    frames = 10 * scene / scene.std() + rng.normal(size=(80, *SHAPE))
    gp.Detector.from_empty(frames[:40]).save(tmp_path / "saved")
    detector = gp.Detector.load(tmp_path / "saved")
    assert not with_warnings(detector, frames[40:] + 2 * gp.square(SHAPE, 25))[1].any()
    found, warned = with_warnings(detector, gain * frames[40:], "gain")
    assert found.mean() > 0.5
    assert_rate_at_most(found & ~warned, 0.05)


@pytest.mark.parametrize("count", [2, 8, 18, 19, 22, 23])
def test_a_pattern_is_subtracted_with_any_number_of_frames(count, rng):
    shape = (64, 64)
    frames = 30 * gp.square(shape, 25) + rng.normal(size=(count + 10, *shape))
    frames[count:, 2:16, 2:16] += 2.5
    assert gp.Detector.from_empty(frames[:count], **FEW).detect(frames[count:]).detected.all()


def test_frames_without_a_pattern_all_go_to_the_null(rng):
    assert gp.Detector.from_empty(rng.normal(size=(20, 64, 64))).method == "empty frames"


@pytest.mark.parametrize("sigma", [0.001, 0.2, 12, 5000])
def test_the_default_threshold_suits_the_noise(sigma, rng):
    images = 324 + sigma * (rng.normal(size=(10, *SHAPE)) + 3 * gp.square(SHAPE, 20))
    detector = gp.Detector(SHAPE, noise=sigma, background_level=324, **FEW)
    assert detector.threshold == pytest.approx(324 + sigma / 2)
    assert detector.detect(images).detected.all()
