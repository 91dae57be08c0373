"""Where a test could find nothing, it says so."""

import numpy as np
import pytest

import gpu_percolation as gp

NOISE = np.random.default_rng(0).normal(50, 1, (3, 20, 24))
QUICK = {"trials": 200, "check": False}


@pytest.mark.parametrize("backend", ["numpy", "cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_an_image_that_is_all_beyond_the_threshold_is_one_cluster(backend, request):
    images = request.getfixturevalue("cupy").asarray(NOISE) if backend == "cuda" else NOISE
    for min_size in (None, 10):
        options = {"threshold": 3, "min_size": min_size, "backend": backend, "trials": 200}
        detector = gp.Detector((20, 24), **options)
        if backend == "cuda":
            detector.warm_up(images)  # Then the device gives the verdicts.
        with pytest.warns(gp.ModelWarning, match="so many pixels of an image are black"):
            result = detector.detect(images)
        assert result.size.tolist() == [480] * 3 and result.p_value.tolist() == [1] * 3
        assert bool(result) == bool(min_size)


@pytest.mark.parametrize("options", [{}, {"noise": 1, "background_level": 50}, {"flatten": True}])
def test_an_image_that_is_all_nan(options):
    images = NOISE.copy()
    images[0, :3] = images[1] = np.nan
    with pytest.warns(gp.ModelWarning, match="every pixel is NaN") as said:
        gp.detect(images, **options, **QUICK)
    assert len(said) == 1 and "image 1" in str(said[0].message)


@pytest.mark.parametrize(
    "options", [{"threshold": 255.5}, {"threshold": -1, "polarity": "dark"}, {"min_size": 481}]
)
def test_options_that_no_image_can_meet(options):
    with pytest.warns(gp.ModelWarning, match="nothing can be detected"):
        assert not gp.detect(NOISE.astype(np.uint8), **options, **QUICK)


@pytest.mark.parametrize("scale", [1 / 255, 0, 257])
@pytest.mark.parametrize("options", [{}, {"threshold": 103}], ids=str)
def test_images_in_other_units_than_the_empty_ones(scale, options, tmp_path):
    frames = np.random.default_rng(0).normal(100, 9, (98, 64, 64))
    gp.Detector.from_empty(frames[:90], **options).save(tmp_path / "saved")
    detector = gp.Detector.load(tmp_path / "saved")
    detector.detect(frames[90:])
    for image in frames[90:] + 50 * gp.square((64, 64), 20):
        with pytest.warns(gp.ModelWarning, match="than in the empty images|unlike in the empty"):
            detector.detect(image * scale)
