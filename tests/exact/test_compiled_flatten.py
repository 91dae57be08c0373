"""The compiled forms of `flatten` give the residuals of its NumPy definition."""

import numpy as np
import pytest

import gpu_percolation as gp
from gpu_percolation._exact.flatten import flatten
from gpu_percolation._exact.mesh import mesh_for
from gpu_percolation._labelling.engine import Engine
from gpu_percolation._runtime.batch import Batch
from gpu_percolation._support.arrays import to_host


def assert_same_residuals(backend, batch):
    """The noise's σ is about 1. Rounding may pick another sample as a median, and no more."""
    engine = Engine(backend, 4)
    moved, mesh = engine.take(batch), mesh_for(*batch.images.shape[1:])
    found = list(map(to_host, flatten.on(backend)(moved, mesh)))
    for one, expected in zip(found, flatten(batch, mesh), strict=True):
        assert one.dtype == expected.dtype
        np.testing.assert_allclose(one, expected, rtol=2e-3, atol=2e-3)


def uneven(shape, rng):
    y, x = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    images = rng.normal(size=(6, *shape))
    images[0] += 100 + 30 * x - 10 * y
    images[1] = images[1] * (1 + x) + 5 * np.exp(-8 * ((x - 0.5) ** 2 + (y - 0.4) ** 2))
    images[2] += rng.normal(size=(shape[0], 1)) + 3 * x
    images[3] += rng.normal(size=(shape[0], 1)) + rng.normal(size=shape[1])
    images[4, :, shape[1] // 2] += 20
    images[5] += 3 * ((abs(x - 0.5) < 0.15) & (abs(y - 0.5) < 0.15))
    return images


@pytest.mark.parametrize(("shape", "dtype"), [((71, 93), "f4"), ((17, 60), "f8"), ((60, 5), "f4")])
def test_slopes_bands_and_objects(compiled, shape, dtype, rng):
    assert_same_residuals(compiled, Batch(uneven(shape, rng).astype(dtype)))


def test_rounded_pixels_and_rare_counts(compiled, rng):
    images = np.rint(uneven((50, 67), rng)[:4] + 50).astype(np.uint8)
    images[3] = 0
    images[3, 0, 0] = 3
    assert_same_residuals(compiled, Batch(images[:, ::-1]))


def test_gaps_infinities_and_constants(compiled, rng):
    images = uneven((50, 67), rng).astype(np.float32)
    images[0, :20, :30] = images[4] = np.nan
    images[1, 7, 9], images[2, 30:33, 30:33], images[5] = np.inf, -np.inf, 3
    mask = np.broadcast_to(rng.random((50, 67)) < 0.1, images.shape)
    assert_same_residuals(compiled, Batch(images, exclude=mask))


@pytest.mark.parametrize("value", [np.finfo(float).max, np.finfo(float).min])
def test_a_border_that_overflows_the_fit_is_told(value, rng):
    image = rng.normal(size=(64, 80))
    image[:, :16] = value
    with pytest.warns(gp.ModelWarning, match="constant"):
        gp.detect(image, flatten=True, trials=200)


def test_a_background_that_no_polynomial_fits(compiled, rng):
    y, x = np.indices((340, 345))
    image = rng.normal(size=y.shape) + 2 * np.sin(x / 17) * np.cos(y / 19)
    assert mesh_for(*y.shape).local
    assert_same_residuals(compiled, Batch(image[None].astype(np.float32)))


@pytest.mark.parametrize("shape", [(6, 200), (18, 13), (100, 131)])
def test_interpolation_is_exact_for_polynomials_that_the_blocks_resolve(shape):
    mesh = mesh_for(*shape)
    curves, at_centres = [], []
    for length, axis in zip(shape, (mesh.rows, mesh.columns), strict=True):
        curve = np.polynomial.Polynomial([1, -2, 3, 0.5][: axis.blocks], domain=[0, length])
        curves.append(curve(np.arange(length)))
        at_centres.append(curve(axis.margin + (np.arange(axis.blocks) + 0.5) * axis.size - 0.5))
    np.testing.assert_allclose(mesh.image(np.outer(*at_centres)), np.outer(*curves), atol=1e-9)
