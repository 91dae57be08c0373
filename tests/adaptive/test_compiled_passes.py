"""Each of the adaptive test's passes gives on the CPU what its NumPy definition gives."""

import numpy as np
import pytest
from scipy import ndimage

from gpu_percolation._adaptive import (
    bands,
    blocks,
    fields,
    fits,
    mass,
    mosaic,
    normal_scores,
    plain_objects,
    ties,
    whiten,
)
from gpu_percolation._adaptive.noise import constants, sums, windows
from gpu_percolation._adaptive.surface import Spread, Surface, standardised
from gpu_percolation._labelling.engine import Engine
from gpu_percolation._numerics import robust

CPU = Engine("cpu", 4)
SHAPES = [(1, 1), (1, 70), (300, 2), (5, 33), (67, 131)]


def assert_same(function, *arguments, tolerance=1e-5):
    expected = function(*arguments)
    with CPU.in_charge():
        found = function(*arguments)
    pairs = zip(found, expected, strict=True) if isinstance(found, tuple) else [(found, expected)]
    for one, other in pairs:
        assert np.shape(one) == np.shape(other)
        np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance)


@pytest.fixture(params=SHAPES, ids=str)
def image(request, rng):
    return rng.standard_t(3, request.param).astype(np.float32)


@pytest.fixture
def usable(image, rng):
    mask = rng.random(image.shape) < 0.9
    mask[10:25, 20:40] = False
    return mask


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("length", [1, 2, 3, 21, 36, 64, 65, 3000])
def test_order_statistics(dtype, length, rng):
    smooth = rng.normal(size=(19, length))
    neighbours = 1 + np.finfo(dtype).eps * np.rint(smooth)
    for values in (smooth, np.rint(smooth), neighbours, np.exp(15 * smooth).clip(0, 1e30)):
        values = values.astype(dtype)
        for index in {0, length // 3, length - 1}:
            assert_same(robust.nth, values[0], index, tolerance=0)
        assert_same(robust.spread, values[0])
        assert_same(robust.inlier_spread, values[0])
        values[rng.random(values.shape) < np.linspace(0, 1, 19)[:, None]] = np.nan
        assert_same(robust.medians, values, tolerance=1e-7)


def test_filters(image, usable):
    assert_same(robust.sample, image, usable, 500)
    assert_same(windows.despeckled, image, 2.0)
    assert_same(plain_objects.beyond, image, 1.5)
    assert_same(plain_objects.unskewed, image, usable, plain_objects.Skew(0.2, 3, -0.3))
    for radius in (1, 8):
        assert_same(windows.widened, image > 4, radius)
    for width in (0.7, 4):
        assert_same(windows.smoothed, image, width)
        with CPU.in_charge():
            radius = int(np.ceil(3 * width))
            expected = ndimage.gaussian_filter(image, width, mode="constant", radius=radius)
            np.testing.assert_allclose(windows.smoothed(image, width), expected, atol=1e-5)


@pytest.mark.parametrize("turned", [False, True])
def test_rows_and_columns(image, usable, turned, rng):
    image, usable = (image.T, usable.T) if turned else (image, usable)
    assert_same(sums.row_counts, usable)
    assert_same(sums.row_samples, image, usable, usable.sum(axis=1))
    starts, middles = np.arange(3) * image.shape[1] // 3, image[:, 0] / 4
    for squared in (False, True):
        assert_same(sums.piece_sums, image, usable, starts, middles, 2.5, squared, tolerance=1e-4)


@pytest.mark.parametrize("rows", [8, 17, 200])
def test_the_search_for_bands(rows, rng):
    for strength in np.linspace(0, 2, 40):
        offsets = ndimage.uniform_filter1d(rng.normal(size=rows), rng.choice([1, 9]))
        assert_same(bands.thirds_agree, rng.normal(size=(rows, 3)) + strength * offsets[:, None])


@pytest.mark.parametrize("patch", [(0, 0), (4, 4), (5, 5), (1, 39), (1, 40), (39, 1), (40, 1)])
def test_constant_regions(image, usable, patch):
    image, usable = np.rint(3 * image), np.ones_like(usable) if any(patch) else usable
    image[len(image) - patch[0] :, 29 : 29 + patch[1]] = 99
    neighbours = constants.Neighbours.of(image, usable)
    assert_same(constants.tie_chance, neighbours)
    assert_same(constants.constant_regions, neighbours, 5, 40)


@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "u8", "f2", "f4", "f8"])
def test_dithering(image, usable, dtype):
    pixels = (np.abs(image) * 3).clip(0, 99).round().astype(dtype)
    rounding = ties.Rounding(pixels[0, 0], scale=2.0, dither=1.0, salt=2**32 - 5, posterised=False)
    assert_same(ties.dithered, pixels, usable, rounding)


def test_surfaces(image, usable, rng):
    grid = blocks.blocks_of(image.shape)
    assert_same(blocks.block_samples, grid, image, usable)
    y, x = np.indices(grid.shape)
    values = np.sin(y) * np.cos(x / 2) + (x >= 8) + rng.normal(0, 0.05, grid.shape)
    weights = rng.random(grid.shape).round(1)
    for degree, steps in ((1, (False,)), (8, (False, True))):
        assert_same(fits.stiffest, grid, values, weights, degree, steps)
    surface = Surface.of(grid, fits.plain_fit(grid, values, weights))
    for spread in (
        None,
        Spread(surface, 0.7),
        Spread(surface._replace(weights=4 * surface.weights), 2, 0.1),
    ):
        assert_same(standardised, image, usable, surface, spread, tolerance=1e-4)


def test_whitening(image, usable, rng):
    assert_same(whiten.without_holes, 3 * image, ~usable, tolerance=1e-4)
    kernel = rng.normal(size=[2 * min(3, (side - 1) // 4) + 1 for side in image.shape])
    assert_same(
        whiten.convolved, image, (kernel + kernel[::-1, ::-1]).astype(np.float32), tolerance=1e-4
    )
    places, offsets = np.arange(5, image.size), np.array([0, -5, -2, -1])
    assert_same(whiten.patch_covariance, image + 1, usable, image > 1, places, offsets)
    if min(image.shape) >= 4:
        assert_same(mosaic.cell_samples, image, ~usable, 2, (2, 3))


def test_scores_fields_and_masses(image, usable):
    assert_same(normal_scores.detail, image, usable, 3)
    assert_same(normal_scores.scores_by_rank, image, usable, image < 3)
    for exclude in (~usable, np.zeros_like(usable)):
        support = fields.Support.of(exclude, 2)
        assert_same(fields.field_samples, image, support, usable)
        for added in (None, np.abs(image)):
            assert_same(fields.rescaled, image.copy(), (0.5, 2), added, support)


@pytest.mark.parametrize("connectivity", [4, 6, 8])
@pytest.mark.parametrize("dark", [False, True])
def test_masses(image, connectivity, dark):
    def in_order(engine):
        with engine.in_charge():
            size, weight = mass.cluster_masses(image, 0.1, dark, engine)
        return size[np.argsort(weight)], np.sort(weight)

    found, expected = (in_order(Engine(name, connectivity)) for name in ("cpu", "numpy"))
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)
