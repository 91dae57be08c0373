"""Scores, flattening and the model check."""

import numpy as np
import pytest
from scipy import ndimage

import gpu_percolation as gp
from gpu_percolation._exact.size_channel import box_sums
from tests.helpers import assert_rate_at_least, assert_rate_at_most, with_warnings

SHAPE = (128, 128)
Y, X = np.indices(SHAPE) / 128


@pytest.mark.parametrize("width", [1, 3, 5, 7, 11])
def test_box_sums_match_a_convolution(width, rng):
    values = rng.integers(-4, 5, (2, 13, 30)).astype(np.int8)
    values[1] = 4
    expected = ndimage.convolve(
        values.astype(int), np.ones((1, width, width), int), mode="constant"
    )
    np.testing.assert_array_equal(box_sums(values, width), expected)


BACKGROUNDS = {
    "slope": lambda rng, size: rng.normal(size=size) + 30 * X - 10 * Y,
    "bump": lambda rng, size: (
        rng.normal(size=size) + 5 * np.exp(-5 * ((X - 0.5) ** 2 + (Y - 0.4) ** 2))
    ),
    "bands": lambda rng, size: (
        rng.normal(size=size)
        + rng.normal(size=(size[0], 128, 1))
        + rng.normal(size=(size[0], 1, 128))
    ),
    "quantised": lambda rng, size: np.rint(rng.normal(100, 1, size) + 6 * X).astype(np.uint8),
}


@pytest.mark.parametrize("name", BACKGROUNDS)
def test_flattening_keeps_the_level_and_the_object(name, rng):
    images, flat = (
        BACKGROUNDS[name](rng, (300, *SHAPE)),
        gp.Detector(SHAPE, flatten=True, check=False),
    )
    assert gp.detect(images[:20], check=False).detected.mean() > 0.9
    assert_rate_at_most(flat.detect(images).detected, 0.05)
    assert_rate_at_least(
        flat.detect(images[:60] + gp.square(SHAPE, 20).astype(np.uint8) * 2).detected, 0.95
    )


@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (50, 1), (7, 9), (20, 300)])
@pytest.mark.parametrize("value", [3, np.nan, np.inf])
@pytest.mark.parametrize(
    "options", [{}, {"flatten": True}, {"multiscale": True}, {"polarity": "either"}], ids=str
)
@pytest.mark.filterwarnings("ignore:every pixel is NaN")
def test_a_constant_image_has_no_object(shape, value, options):
    result = gp.detect(np.full(shape, value), trials=200, **options)
    assert (result.detected, result.size, result.p_value) == (False, 0, 1)


def warned(detector, images, text=""):
    return with_warnings(detector, images, text)[1]


def test_misfits_warn_and_name_the_cure(rng):
    noise, known = rng.normal(0, 1.8, (60, *SHAPE)), gp.Detector(SHAPE, noise=1.8)
    correlated = ndimage.gaussian_filter(noise, (0, 0.4, 0.4))
    assert np.corrcoef(correlated[..., 1:].ravel(), correlated[..., :-1].ravel())[0, 1] < 0.095
    assert_rate_at_least(warned(gp.Detector(SHAPE), correlated, "from_empty"), 0.9)
    assert_rate_at_least(warned(gp.Detector(SHAPE), noise + 4 * X, "flatten=True"), 0.9)
    assert_rate_at_least(warned(known, noise * 1.5, "times as wide"), 0.9)
    assert_rate_at_least(warned(known, noise + 0.5, "background_level"), 0.9)
    assert not any(warned(gp.Detector(SHAPE, check=False), correlated))


@pytest.mark.parametrize(("side", "contrast"), [(0, 0), (30, 1), (74, 1), (74, 20)])
def test_well_behaved_images_rarely_warn(side, contrast, rng):
    images = rng.normal(0, 1.8, (250, *SHAPE)) + contrast * gp.square(SHAPE, side)
    assert_rate_at_most(warned(gp.Detector(SHAPE, noise=1.8), images), 0.02)
