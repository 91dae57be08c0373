"""The adaptive test is right, or it warns: of what it removed, and of noise that does not fit."""

import numpy as np
import pytest
from scipy import ndimage

import gpu_percolation as gp
from tests import cameras
from tests.helpers import assert_rate_at_least, assert_rate_at_most, with_warnings

SHAPE = (192, 224)
Y, X = np.indices(SHAPE)
EDGE = np.minimum(np.minimum(Y, Y[::-1]), np.minimum(X, X[:, ::-1]))


def judged(images, text="", **options):
    return with_warnings(gp.Detector(images[0].shape, adaptive=True, **options), images, text)


def saturated(rng, where, value=4095):
    return np.where(where, value, np.rint(rng.normal(900, 20, SHAPE))).astype(np.uint16)


@pytest.mark.parametrize("touches", ["edge", "mask", "NaN", "dead row"])
def test_a_round_saturated_object_is_no_gap_whatever_it_touches(touches, rng):
    disc = np.hypot(Y - (2 if touches == "edge" else 34), X - 100) < 10
    image, hidden = saturated(rng, disc).astype(float), np.zeros(SHAPE, bool)
    hidden[:30] = touches in ("mask", "NaN")
    image[hidden] = np.nan if touches == "NaN" else 7
    if touches == "dead row":
        image[34], hidden[34] = 0, True
    detector = gp.Detector(SHAPE, adaptive=True, alpha=1e-3, exclude=hidden * (touches == "mask"))
    np.testing.assert_array_equal(detector.label(image) > 0, disc & ~hidden)


@pytest.mark.parametrize(("value", "polarity"), [(4095, "bright"), (0, "dark")])
@pytest.mark.parametrize(
    "where", [(Y < 30) & (abs(X - 60) < 20), np.hypot(Y, X) < 15], ids=["notch", "corner"]
)
def test_a_patch_that_may_be_a_gap_or_an_object_is_left_out_and_told(where, value, polarity, rng):
    image = saturated(rng, where, value)
    with pytest.warns(gp.ModelWarning, match="saturated object"):
        assert (
            not gp.Detector(SHAPE, adaptive=True, polarity=polarity, alpha=1e-3).label(image).any()
        )
    other = {"bright": "dark", "dark": "bright"}[polarity]
    assert not gp.detect(image, adaptive=True, polarity=other, alpha=1e-3)


@pytest.mark.parametrize("height", [12, 300, 1e6])
@pytest.mark.parametrize(
    "where",
    [X < 25, abs(Y - 70) < 2, X >= 112, (Y < 96) & (X < 112), Y > 40],
    ids=["margin", "line", "half", "quadrant", "most"],
)
def test_a_strong_band_or_step_is_found_or_told(where, height, rng):
    for polarity, sign in (("bright", 1), ("dark", -1)):
        images = [cameras.white(rng, sign * height * where) for _ in range(3)]
        found, warned = judged(images, polarity=polarity)
        assert (found | warned).all()


@pytest.mark.parametrize("step", [(0, 1), (1, 0), (1, 1)], ids=str)
@pytest.mark.parametrize(("dtype", "unit"), [(np.uint16, 1), (np.float32, 1e-9)])
def test_a_short_track_on_exact_zeros_is_found_and_a_lone_count_is_not(step, dtype, unit, rng):
    images = np.zeros((2, *SHAPE), dtype)
    track = tuple(50 + np.outer(step, np.arange(4)))
    images[0][track] = unit * rng.integers(20, 30, 4)
    images[:, 120, 30] = unit * 90
    labels = gp.Detector(SHAPE, adaptive=True).label(images)
    assert (labels[0][track] == 1).all() and np.count_nonzero(labels) == 4


def with_holes(share):
    def noise(rng):
        return np.where(rng.random(SHAPE) < share, np.nan, cameras.blur(1.2)(rng, 0 * X))

    return noise


def photons_less_their_mean(level):
    def noise(rng):
        mean = level * rng.uniform(0.8, 1.2, SHAPE)
        return rng.poisson(mean) - mean

    return noise


NOISES = {
    "40% missing": with_holes(0.4),
    "60% of white noise missing": lambda rng: np.where(
        rng.random(SHAPE) < 0.6, np.nan, rng.normal(size=SHAPE)
    ),
    "a small round field": lambda rng: np.where(
        np.hypot(Y - 90, X - 99) < 13, rng.normal(size=SHAPE), np.nan
    ),
    "a saturated ramp": lambda rng: cameras.HARD["saturated ramp"](rng, 0 * X),
    "75% missing": with_holes(0.75),
    "0.1 photons less their mean": photons_less_their_mean(0.1),
    "1 photon less its mean": photons_less_their_mean(1),
    "a far noisier rim": lambda rng: rng.normal(size=SHAPE) * np.where(EDGE < 6, 3, 1),
    "a noisier rim of half a block": lambda rng: (
        rng.normal(size=SHAPE) * np.where(EDGE < 8, 2.5, 1)
    ),
    "a slightly noisier rim": lambda rng: rng.normal(size=SHAPE) * np.where(EDGE < 10, 1.4, 1),
    "noisy columns": lambda rng: rng.normal(size=SHAPE) * np.where(abs(X - 70) < 3, 2.5, 1),
    "banded, with a dark object": lambda rng: cameras.banded(0.5)(rng, -3 * gp.square(SHAPE, 90)),
}


@pytest.mark.parametrize("name", NOISES)
def test_the_rate_holds_or_the_test_warns(name, rng):
    found, warned = judged([NOISES[name](rng) for _ in range(150)])
    assert_rate_at_most(found & ~warned, 0.06)


@pytest.mark.parametrize("noise", ["white", "row bands", "photons", "camera"])
def test_an_object_of_half_the_image_is_not_taken_for_background(noise, rng):
    scenes = [cameras.square(rng, (200, 200), 140, 3) for _ in range(30)]
    assert_rate_at_least(judged([cameras.ORDINARY[noise](rng, one) for one in scenes])[0], 0.95)


def test_a_large_image_shows_a_wide_object_at_a_tenth_of_the_noise(rng):
    scenes = [cameras.square(rng, (600, 800), 90, 0.1) for _ in range(12)]
    assert_rate_at_least(judged([cameras.white(rng, one) for one in scenes])[0], 0.95)


def test_evening_out_noisy_lines_hides_no_bar(rng):
    bar = 1.0 * ((abs(Y - 90) < 3) & (abs(X - 112) < 70))
    assert judged([rng.normal(size=SHAPE) * (1 + bar) + 2 * bar for _ in range(10)])[0].all()


@pytest.mark.parametrize("slope", [10, 100])
def test_a_steep_slope_hides_no_object(slope, rng):
    assert judged([cameras.white(rng, slope * X + gp.square(SHAPE, 20)) for _ in range(10)])[
        0
    ].all()


@pytest.mark.parametrize(
    "scene",
    [
        30 * np.exp(-((X - 100) ** 2 + (Y - 90) ** 2) / (2 * 36**2)),
        10 * (np.hypot(X % 12 - 6, Y % 12 - 6) < 2.5),
    ],
    ids=["a wide glow", "a lattice of spots"],
)
def test_what_the_background_can_follow_is_found_or_told(scene, rng):
    found, warned = judged([cameras.white(rng, scene) for _ in range(10)])
    assert (found | warned).all()


def test_a_strong_band_is_told_beside_an_object_and_unless_the_empty_images_had_one(rng):
    band, square = 15 * (abs(X - 30) < 3), 3 * gp.square(SHAPE, 20)
    assert judged([cameras.white(rng, band + square)], "band")[1].all()
    frames = rng.normal(size=(20, *SHAPE))
    for is_told in (True, False):
        detector = gp.Detector.from_empty(frames, adaptive=True)
        assert with_warnings(detector, [cameras.white(rng, band)], "band")[1] == is_told
        frames[7] += band


def test_blank_empty_images_give_no_rows_of_dither():
    detector = gp.Detector.from_empty(np.zeros((60, 64, 64)), adaptive=True)
    square = gp.square((64, 64), 11)
    np.testing.assert_array_equal(detector.label(8 * square), square)


def stars(places, profile):
    return sum(profile(np.hypot(Y - y, X - x)) for y, x in places)


def test_each_sharp_star_of_a_field_has_a_row(rng):
    places = 16 + 27 * np.argwhere(np.ones((7, 8))) + rng.uniform(-4, 4, (56, 2))
    image = cameras.white(rng, stars(places, lambda r: 10 * np.exp(-(r**2) / (2 * 0.7**2))))
    found = gp.Detector(SHAPE, adaptive=True).clusters(image)
    distances = np.linalg.norm(found.centroid[:, None] - places, axis=2)
    assert len(found) <= 57 and np.count_nonzero(distances.min(axis=0) < 1.5) >= 52


def test_a_halo_is_no_object_but_a_star_in_it_is(rng):
    scene = stars([(90, 100)], lambda r: 5000 / (1 + r**2 / 5) ** 1.5)
    scene += stars([(90, 150)], lambda r: 15 * np.exp(-(r**2) / 3))
    images = np.array([cameras.white(rng, scene) for _ in range(20)])
    found = gp.Detector(SHAPE, adaptive=True, alpha=0.01).clusters(images)
    at_stars = np.abs(found.centroid[:, None] - [(90, 100), (90, 150)]).max(axis=2) < 1
    assert at_stars.sum(axis=0).tolist() == [20, 20] and len(found) <= 42


@pytest.mark.parametrize(
    ("draw", "text"),
    [
        (lambda rng: cameras.HARD["quiet JPEG"](rng, 0 * X), "compression"),
        (lambda rng: cameras.OTHER["coarse speckle"](rng, 0 * X), "speckle"),
        (lambda rng: cameras.HARD["hot before demosaic"](rng, 0 * X), "specks"),
        (with_holes(0.62), "scattered pixels"),
        (
            lambda rng: cameras.white(
                rng,
                40
                * ndimage.gaussian_filter(np.diff(1.0 * (rng.random((193, 224)) < 5e-4), axis=0), 3)
                * 20,
            ),
            "texture",
        ),
    ],
    ids=lambda one: one if isinstance(one, str) else "",
)
def test_a_doubted_detection_names_its_cause(draw, text, rng):
    found, warned = judged([draw(rng) for _ in range(30)], text)
    assert found.any()
    assert_rate_at_least(warned[found], 0.85)
