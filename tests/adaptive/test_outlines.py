"""The objects that a detector reports: their outlines, brightness and p-values."""

import numpy as np
import pytest
import sep
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.segmentation import watershed

import gpu_percolation as gp
from gpu_percolation import _files
from gpu_percolation._adaptive.basins import basins_of
from gpu_percolation._support.arrays import to_host
from tests import cameras

SHAPE = (128, 160)


def disc(row, column, radius):
    rows, columns = np.indices(SHAPE)
    return np.hypot(rows - row, columns - column) <= radius


def overlap(one, other):
    return (one & other).sum() / (one | other).sum()


@pytest.mark.parametrize("noise", ["white", "blur 1", "JPEG 90"])
@pytest.mark.parametrize(("contrast", "least"), [(1.5, 0.7), (10, 0.9)])
def test_an_outline_follows_the_object(noise, contrast, least, rng):
    shape = disc(60, 70, 14)
    image = cameras.ORDINARY[noise](rng, contrast * shape)
    assert overlap(gp.Detector(SHAPE, adaptive=True, alpha=0.001).label(image) > 0, shape) > least


def test_neighbours_stay_apart_whatever_their_brightness(rng):
    discs = [disc(60, 40, 10), disc(60, 64, 10), disc(60, 100, 10)]
    image = rng.normal(size=SHAPE) + np.tensordot([40, 30, 5], discs, 1)
    labels = gp.Detector(SHAPE, adaptive=True, alpha=0.001).label(image)
    assert labels.max() == 3
    for one in discs:
        assert overlap(labels == np.median(labels[one]), one) > 0.9


@pytest.mark.parametrize("options", [{"adaptive": True}, {"flatten": True}], ids=str)
@pytest.mark.parametrize("sign", [1, -1])
def test_peak_and_mass_are_in_the_images_units(options, sign, rng):
    shape, sigma, height = disc(60, 70, 12), 7, 300
    image = rng.normal(500, sigma, SHAPE) + np.arange(SHAPE[1]) + sign * height * shape
    detector = gp.Detector(SHAPE, polarity="either", alpha=0.005, trials=4000, **options)
    found = detector.clusters(image)
    best = found.size.argmax()
    assert found.peak[best] == sign * (sign * image[shape]).max()
    # An exact test's cluster has a fringe of noise, each pixel of which adds about σ.
    fringe = 2 * sigma * abs(found.size[best] - shape.sum())
    assert abs(found.mass[best] - height * shape.sum()) < fringe + sigma * shape.sum()


@pytest.mark.parametrize("options", [{"adaptive": True}, {"noise": 1}], ids=str)
def test_each_cluster_has_its_own_p_value(options, rng):
    image = rng.normal(size=SHAPE) + 1.5 * disc(40, 40, 16) + 2 * disc(90, 120, 4.3)
    detector = gp.Detector(SHAPE, **options)
    found = detector.clusters(image)
    large, small = (
        found.p_value[np.hypot(*(found.centroid - centre).T).argmin()]
        for centre in ((40, 40), (90, 120))
    )
    assert detector.detect(image).p_value <= large < small <= 0.05


@pytest.mark.parametrize("where", ["host", "cuda"])
def test_a_threshold_gives_peak_and_mass_as_scipy_does(where, rng, request):
    image = rng.integers(0, 200, (30, 70)).astype(np.uint8)
    given = image if where == "host" else request.getfixturevalue("cupy").asarray(image)
    found, (labels, count) = gp.clusters(given, 150), ndimage.label(image >= 150)
    every, background = np.arange(1, count + 1), np.median(image[labels == 0])
    np.testing.assert_array_equal(to_host(found.peak), ndimage.maximum(image, labels, every))
    masses = ndimage.sum_labels(image - background, labels, every)
    assert (np.abs(to_host(found.mass) - masses) <= to_host(found.size) / 2).all()
    assert found.p_value is None


def labels_of(path):
    image = _files.read_frames([str(path)])[0]
    return image, gp.Detector(image.shape, adaptive=True).label(image)


def test_crowded_nuclei_are_outlined_as_by_otsus_threshold(data):
    image, labels = labels_of(data / "nuclei_crowded.tif")
    otsu = image > threshold_otsu(image)
    assert overlap(labels > 0, otsu) > 0.8
    assert labels.max() == pytest.approx(ndimage.label(otsu)[1], rel=0.15)


def test_beads_are_those_that_sep_finds(data):
    image, labels = labels_of(data / "beads_noisy.tif")
    background = sep.Background(image.astype(float))
    beads = sep.extract(image - background.back(), 3, err=background.globalrms)
    hits = labels[np.rint(beads["y"]).astype(int), np.rint(beads["x"]).astype(int)]
    assert (hits > 0).mean() > 0.9 and labels.max() < 1.2 * len(beads)


def test_stars_are_found_and_overscan_is_not(data):
    image, labels = labels_of(data / "ccd_stars_overscan.fits")
    assert labels.flat[ndimage.median_filter(image, 5).argmax()]
    assert (labels > 0).mean() < 0.01


def test_basins_are_those_of_a_watershed_and_clusters_those_of_scipy(rng):
    """The peaks are far above each dip, so no basins are joined."""
    peaks = np.array([(30, 30), (30, 44), (44, 36), (90, 120)])
    field = sum(100 * np.exp(-((np.indices(SHAPE).T - one).T ** 2).sum(0) / 18) for one in peaks)
    field = (field * rng.uniform(0.999, 1.001, SHAPE)).astype(np.float32)
    for backend in ("numpy", "cpu"):
        found = basins_of(field, 1.0, 2.0, 8, backend)
        clusters = ndimage.label(field > 2, np.ones((3, 3)))[0][found.y, found.x]
        assert len(set(zip(found.cluster, clusters, strict=True))) == len(set(clusters)) == 2
        expected = watershed(-field, mask=field > 2, connectivity=2)[found.y, found.x]
        assert len(set(found.basin)) == 4 and np.mean(expected == expected[found.basin]) > 0.99
