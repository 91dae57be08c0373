"""Other libraries' routes to the largest cluster and to labels, each in its fastest fair forms."""

import functools
from collections.abc import Callable

import cc3d
import cv2
import numpy as np
from scipy import ndimage
from skimage import measure

from gpu_percolation._labelling.oracle import NEIGHBOURS

OnMask = Callable[[np.ndarray], np.ndarray | int]
_OPENCV = {"SAUF": cv2.CCL_SAUF, "BBDT": cv2.CCL_BBDT, "Spaghetti": cv2.CCL_SPAGHETTI}


def _opencv_labels(connectivity: int, algorithm: int, mask: np.ndarray) -> np.ndarray:
    return cv2.connectedComponentsWithAlgorithm(
        mask.view(np.uint8), connectivity, cv2.CV_32S, algorithm
    )[1]


def _opencv_statistics(connectivity: int, algorithm: int, mask: np.ndarray) -> int:
    found = cv2.connectedComponentsWithStatsWithAlgorithm(
        mask.view(np.uint8), connectivity, cv2.CV_32S, algorithm
    )
    return found[2][1:, cv2.CC_STAT_AREA].max(initial=0)


def labellers(connectivity: int) -> dict[str, OnMask]:
    """Only SciPy has the triangular lattice."""
    found = {"SciPy": lambda mask: ndimage.label(mask, NEIGHBOURS[connectivity])[0]}
    if connectivity != 6:
        found["cc3d"] = lambda mask: cc3d.connected_components(mask, connectivity=connectivity)
        found["scikit-image"] = lambda mask: measure.label(mask, connectivity=connectivity // 4)
        for name, algorithm in _OPENCV.items():
            found[f"OpenCV {name}"] = functools.partial(_opencv_labels, connectivity, algorithm)
    return found


def _count_all(label: OnMask, mask: np.ndarray) -> int:
    return np.bincount(label(mask).ravel())[1:].max(initial=0)


def _count_black(label: OnMask, mask: np.ndarray) -> int:
    return np.bincount(label(mask)[mask]).max(initial=0)


def measurers(connectivity: int) -> dict[str, OnMask]:
    found = {}
    for name, label in labellers(connectivity).items():
        found[f"{name}, bincount"] = functools.partial(_count_all, label)
        found[f"{name}, bincount of black"] = functools.partial(_count_black, label)
        if name == "cc3d":
            found["cc3d, statistics"] = lambda mask, label=label: cc3d.statistics(
                label(mask), no_slice_conversion=True
            )["voxel_counts"][1:].max(initial=0)
    for name, algorithm in _OPENCV.items() if connectivity != 6 else ():
        found[f"OpenCV {name}, statistics"] = functools.partial(
            _opencv_statistics, connectivity, algorithm
        )
    return found
