"""The adaptive test on the sample files in the folder that GPU_PERCOLATION_TEST_DATA names."""

import os
import sys
from pathlib import Path

import numpy as np
import sep
from scipy import ndimage
from skimage.filters import threshold_otsu

import gpu_percolation as gp
from gpu_percolation import _files

from .printing import row

_PICTURES = ("cells_sparse.tif", "beads_noisy.tif", "ccd_stars_overscan.fits", "nuclei_crowded.tif")
_CALIBRATION_CROPS, _MIN_PIXELS = 300, 5


def sample(name: str) -> Path:
    if not (folder := os.environ.get("GPU_PERCOLATION_TEST_DATA")):
        sys.exit("set GPU_PERCOLATION_TEST_DATA to the folder of sample files")
    return Path(folder, name)


def textures(trials: int) -> None:
    crops = np.load(sample("tile_crops.npz"))
    row("Clean crops to calibrate on", "other clean", "cracks", "blowholes")
    for seed in range(1 + trials // 500):
        clean = np.random.default_rng(seed).permutation(crops["clean"]) if seed else crops["clean"]
        detector = gp.Detector.from_empty(
            clean[:_CALIBRATION_CROPS], adaptive=True, polarity="dark"
        )
        groups = (clean[_CALIBRATION_CROPS:], crops["crack"], crops["blowhole"])
        rates = (float(detector.detect(group).detected.mean()) for group in groups)
        row(f"random, seed {seed}" if seed else "the first", *rates)


def _by_sep(image: np.ndarray) -> np.ndarray:
    values = image.astype(np.float64)
    background = sep.Background(values)
    return sep.extract(values - background, 3, err=background.globalrms, segmentation_map=True)[1]


def _by_otsu(image: np.ndarray) -> np.ndarray:
    labels = ndimage.label(image > threshold_otsu(image))[0]
    return ndimage.label((np.bincount(labels.ravel()) >= _MIN_PIXELS)[labels] & (labels > 0))[0]


def outlines(_trials: int) -> None:
    row("File", "Peer", "our objects", "its objects", "of those, we touch", "overlap of areas")
    for name in _PICTURES:
        image = _files.read_frames([str(sample(name))])[0]
        ours = gp.Detector(image.shape, adaptive=True).label(image)
        for peer, theirs in (("sep", _by_sep(image)), ("Otsu", _by_otsu(image))):
            both, either = (ours > 0) & (theirs > 0), (ours > 0) | (theirs > 0)
            touched = len(np.unique(theirs[both]))
            row(name, peer, ours.max(), theirs.max(), touched, float(both.sum() / either.sum()))
