"""The compiled model check gives the strengths of its NumPy definition."""

import numpy as np
import pytest
from scipy import ndimage

from gpu_percolation._labelling.engine import Engine
from gpu_percolation._model_check.diagnostics import DIAGNOSTICS, DiagnosticOptions, diagnose
from gpu_percolation._model_check.expectation import Expectation
from gpu_percolation._model_check.tiles import tile_grid
from gpu_percolation._runtime.batch import Batch
from gpu_percolation._support.arrays import to_host


def misfitting(shape, rng):
    """An image for each diagnostic, and some that have none or nothing at all."""
    y, x = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    images = rng.normal(size=(14, *shape))
    images[1] = ndimage.gaussian_filter(images[1], 0.6) * 2
    images[2] += rng.normal(size=(shape[0], 1)) / 2
    images[3] += 3 * x + y * y
    images[4] += x > 0.45
    images[5] -= 2 * ((abs(x - 0.5) < 0.2) & (abs(y - 0.4) < 0.2))
    images[6, :, :9] = 0
    images[7, -2:, -2:] = images[8, :2, 3:5] = 9
    images[8] *= -1
    images[9] += 2 * (np.indices(shape).sum(axis=0) % 2)
    images[10] = images[10] * 2 + 1
    images[11] = np.where(rng.random(shape) < 0.3, np.nan, images[11])
    images[12], images[13] = 3, np.nan
    return images


def assert_same_diagnostics(backend, options, given, residual):
    engine = Engine(backend, 4)
    moved = engine.take(given), engine.take(residual)
    with np.errstate(all="ignore"):
        expected = diagnose(options, given, residual)
    found = to_host(diagnose.on(backend)(options, *moved))
    for name, one, other in zip(DIAGNOSTICS, found.T, expected.T, strict=True):
        np.testing.assert_allclose(one, other, rtol=2e-3, atol=2e-3, err_msg=name)
    return dict(zip(DIAGNOSTICS, expected.T, strict=True))


@pytest.mark.parametrize("shape", [(8, 8), (9, 70), (75, 91)])
def test_independent_noise(compiled, shape, rng):
    images = Batch(misfitting(shape, rng).astype(np.float32))
    options = DiagnosticOptions(
        (False, True), spots=True, expected=Expectation(0.28, False, 0.39, 1.37)
    )
    diagnostics = assert_same_diagnostics(compiled, options, images, images)
    if min(shape) > 64:  # The comparison is of signs that are really there.
        shown = {name for name in DIAGNOSTICS if (diagnostics[name] > 1).any()}
        assert shown >= set(DIAGNOSTICS) - {"pattern", "black share"}
        assert not np.isnan(diagnostics["black share"]).all()


def test_more_tiles_than_are_sampled(compiled, rng):
    images = Batch(misfitting((230, 251), rng)[[0, 3, 7]].astype(np.float32))
    options = DiagnosticOptions((True,), spots=True, expected=Expectation(-0.28, True, 0.3, 0.8))
    assert_same_diagnostics(compiled, options, images, images)


def test_drift_from_a_pattern(compiled, rng):
    shape = (66, 83)
    pattern = rng.normal(size=tile_grid(*shape))
    residual = misfitting(shape, rng)
    residual[0, :64, :80] += np.kron(pattern, np.ones((8, 8))) / 10
    given = Batch((np.nan_to_num(residual) * 20 + 100).clip(0, 255).astype(np.uint8))
    options = DiagnosticOptions(
        (True,), spots=True, spot_height=3.0, correlated=True, pattern=pattern
    )
    diagnostics = assert_same_diagnostics(compiled, options, given, Batch(residual))
    assert diagnostics["pattern"][0] > 3 and diagnostics["spot"][8] and diagnostics["constant"][6]


@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "f2"])
def test_ties_masks_and_layouts(compiled, dtype, rng):
    noise = np.nan_to_num(misfitting((70, 90), rng)[[0, 2, 6, 7]])
    images = (noise > 0.5 if dtype == "?" else np.rint(2 * noise + 20)).astype(dtype)
    mask = np.broadcast_to(rng.random((90, 70)) < 0.1, (4, 90, 70))
    batch = Batch(images.swapaxes(1, 2), exclude=mask)
    assert_same_diagnostics(compiled, DiagnosticOptions((False,), spots=True), batch, batch)
