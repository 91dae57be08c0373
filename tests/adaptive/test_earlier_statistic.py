"""Detectors that release 1.1 calibrated keep their level and their power with today's statistic.

That release wrote the files: those of tests/released/cases.py, and `adaptive-tiles.npz` by
`Detector.from_empty(crops["clean"][:300], adaptive=True, polarity="dark")`.
"""

import numpy as np
import pytest

import gpu_percolation as gp
from tests.helpers import ROOT, assert_rate_at_least, assert_rate_at_most
from tests.released import cases

FOLDER = ROOT / "tests/fixtures/release-1.1"


@pytest.mark.parametrize(
    ("name", "noise", "level"),
    [
        ("adaptive-texture", "texture", 0.15),
        ("adaptive-scene", "fixed scene", 0.1),
        ("adaptive-few", "fixed scene", 0.1),
    ],
)
def test_generated_textures_and_scenes(name, noise, level, rng):
    """The texture had only 60 empty images, and with them release 1.1 itself has 0.15."""
    detector = gp.Detector.load(FOLDER / f"{name}.npz", check=False)
    empty = np.array([cases.NOISES[noise](rng) for _ in range(400)])
    assert_rate_at_most(detector.detect(empty).detected, level)
    assert_rate_at_least(
        detector.detect(empty[:50] + 2 * gp.square(cases.SHAPE, 14)).detected, 0.98
    )


def test_magnetic_tiles(data):
    crops, detector = (
        np.load(data / "tile_crops.npz"),
        gp.Detector.load(FOLDER / "adaptive-tiles.npz"),
    )
    assert detector.detect(crops["clean"][300:]).detected.mean() <= 0.1
    assert detector.detect(crops["crack"]).detected.mean() >= 0.6
    assert detector.detect(crops["blowhole"]).detected.mean() >= 0.8
