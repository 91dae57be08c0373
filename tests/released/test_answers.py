"""Release 1.1 recorded these answers. Its saved detectors and new ones give the same.

The adaptive statistic has changed since, so of that test only the plain verdicts must stay.
"""

import json

import numpy as np
import pytest

import gpu_percolation as gp
from tests.helpers import ROOT, assert_nothing_is_lost
from tests.released import cases

FOLDER = ROOT / "tests/fixtures/release-1.1"
IMAGES = np.load(FOLDER / "images.npy")
DETECTORS = json.loads((FOLDER / "detectors.json").read_text())
SCREENER = json.loads((FOLDER / "screener.json").read_text())


def assert_answers(detector, name):
    found, expected = cases.detector_answers(detector, IMAGES), dict(DETECTORS[name])
    if "adaptive" in name:
        plain = np.array(expected["p_value"]) < (1e-9 if detector.approximate else 1e-3)
        assert found["repr"] == expected["repr"] and plain.any()
        assert np.array(found["detected"])[plain].all()
        return
    log_p, expected_log_p = np.log(found.pop("p_value")), np.log(expected.pop("p_value"))
    np.testing.assert_allclose(log_p, expected_log_p, 1e-12, 1e-12)
    assert found == expected


def contents(path):
    arrays = dict(np.load(path))
    return json.loads(arrays.pop("header").tobytes())["fields"], arrays


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.parametrize("name", DETECTORS)
def test_a_saved_detector_gives_its_answers(name, backend):
    assert_answers(gp.Detector.load(FOLDER / f"{name}.npz", backend=backend), name)


@pytest.mark.parametrize("name", DETECTORS)
def test_a_new_detector_gives_them_too(name):
    assert_answers(cases.DETECTORS[name]("cpu"), name)


@pytest.mark.parametrize("name", DETECTORS)
def test_saving_again_keeps_every_field_and_array(name, tmp_path):
    gp.Detector.load(FOLDER / f"{name}.npz").save(tmp_path / "again.npz")
    old_fields, old_arrays = contents(FOLDER / f"{name}.npz")
    fields, arrays = contents(tmp_path / "again.npz")
    assert_nothing_is_lost(old_fields, old_arrays, fields, arrays)


@pytest.mark.parametrize("name", SCREENER)
def test_the_screener_gives_its_rows(name):
    assert cases.screener_answers(cases.CLIPS[name](), "cpu") == SCREENER[name]
