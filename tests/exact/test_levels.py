"""False-alarm rates and power, against what was promised."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, stats

import gpu_percolation as gp
from tests.helpers import assert_rate_at_least, assert_rate_at_most

SHAPE, PAPER = (64, 64), (450, 450)
NOISES = {
    "gaussian": stats.norm(0, 1.8),
    "cauchy": stats.cauchy(),
    "uniform": stats.uniform(-2, 4),
    "exponential": stats.expon(),
    "poisson": stats.poisson(0.5),
    "coarse": stats.binom(6, 0.5, loc=100),
}


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("mode", ["known", "unknown", "either", "multiscale"])
def test_the_level_holds(name, mode, rng):
    options = {
        "known": {"noise": NOISES[name]},
        "either": {"polarity": "either"},
        "multiscale": {"multiscale": True},
    }
    images = NOISES[name].rvs((2500, *SHAPE), random_state=rng)
    result = gp.detect(images, check=False, **options.get(mode, {}))
    assert_rate_at_most(result.detected, 0.05)
    assert_rate_at_most(result.p_value <= 0.3, 0.3)
    np.testing.assert_array_equal(result.detected, result.p_value <= 0.05)
    if images.dtype.kind == "f":
        assert_rate_at_least(result.detected, 0.03)


@pytest.mark.parametrize(
    "options", [{}, {"threshold": 0.4}, {"multiscale": True}, {"connectivity": 8}], ids=str
)
def test_missing_pixels_keep_the_level(options, rng):
    images, exclude = rng.normal(size=(2000, *SHAPE)), np.zeros(SHAPE, bool)
    exclude[:, :20], images[:, :, :20] = True, 100
    images[::2, 40:] = np.nan
    assert_rate_at_most(gp.detect(images, exclude=exclude, check=False, **options).detected, 0.05)


def test_the_papers_example():
    detector = gp.Detector(PAPER, noise=1.8)
    assert (detector.threshold, detector.critical_size) == (0.5, pytest.approx(116, abs=2))
    result = gp.power(gp.square(PAPER, 20), 1.8, detector=detector)
    assert result.low - 0.01 < 0.87 < result.high + 0.01


def test_the_neuron(data):
    neuron = np.asarray(Image.open(data / "neuron_maxproj.png")) / 255
    clean = np.pad(neuron, [(0, 450 - side) for side in neuron.shape])
    assert gp.power(clean, 1.8, trials=1000).rate >= 0.98  # 3 standard errors below 0.99


def test_several_scales_find_what_one_misses():
    detector = gp.Detector(PAPER, multiscale=True)
    found = gp.power(gp.square(PAPER, 12), 1.8, detector=detector, trials=1000)
    assert found.rate >= 0.85  # 3 standard errors below 0.88


@pytest.mark.parametrize("options", [{}, {"noise": 1}, {"multiscale": True}], ids=str)
def test_polarity(options, rng):
    noise, spot = rng.normal(size=SHAPE), gp.square(SHAPE, 12) * 3
    found = {
        polarity: (
            gp.detect(
                [noise + spot, noise - spot], polarity=polarity, alpha=0.01, check=False, **options
            ).detected
        ).tolist()
        for polarity in ("bright", "dark", "either")
    }
    assert found == {"bright": [True, False], "dark": [False, True], "either": [True, True]}


def test_other_levels_are_the_same_test(rng):
    images = rng.normal(0, 1.8, (50, *SHAPE)) + gp.square(SHAPE, 14)
    plain = gp.detect(images, noise=1.8, check=False)
    dark = gp.detect(
        200 - 8 * images, noise=14.4, background_level=200, object_level=192, check=False
    )
    np.testing.assert_array_equal((plain.size, plain.p_value), (dark.size, dark.p_value))


def test_an_object_that_fills_a_third_is_found(rng):
    noisy = rng.normal(size=SHAPE) + 50 * gp.square(SHAPE, 37)
    assert gp.detect(
        [noisy, gp.square(SHAPE, 37), gp.square(SHAPE, 55)], check=False
    ).detected.all()


@pytest.mark.parametrize("width", [0.4, 1, 2])
@pytest.mark.parametrize(("count", "promise"), [(200, 0.06), (1, 0.1)])
def test_empty_frames_cover_correlation(width, count, promise, rng):
    def draw(n):
        return ndimage.gaussian_filter(rng.normal(size=(n, *SHAPE)), (0, width, width))

    detectors = [gp.Detector.from_empty(draw(count), trials=200, seed=seed) for seed in range(25)]
    assert {detector.approximate for detector in detectors} == {count == 1}
    assert_rate_at_most([detector.detect(draw(30)).detected for detector in detectors], promise)


def test_empty_frames_cover_a_fixed_pattern(rng):
    pattern = 30 * gp.square(SHAPE, 25) + 1000 * (rng.random(SHAPE) < 0.01)
    hits = []
    for _ in range(20):
        frames = rng.normal(size=(140, *SHAPE)) + pattern
        detector = gp.Detector.from_empty(frames[:100])
        hits.append(detector.detect(frames[100:]).detected)
        assert detector.detect(frames[-1] + 1.5 * np.roll(gp.square(SHAPE, 20), 20)).detected
    assert_rate_at_most(hits, 0.05)


def test_the_smallest_square():
    side, tried = gp.smallest_square(SHAPE, 1.8, rate=0.9, trials=200)
    assert tried[side - 1].rate < 0.9 <= tried[side].rate
    interval = stats.binomtest(round(tried[side].rate * 200), 200).proportion_ci()
    assert (tried[side].low, tried[side].high) == pytest.approx(interval)
