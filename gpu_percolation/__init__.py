"""Detect objects of any shape in noisy images and video, by a percolation test."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.1.0"

if TYPE_CHECKING:
    from ._calibration import Calibration, CriticalSize, calibrate, calibrate_sweep
    from ._detector import Detection, Detector, Power, detect, power, smallest_square, square
    from ._exact.thresholds import choose_threshold, feasible_interval
    from ._files import read
    from ._labelling import Clusters, clusters, label, largest_cluster
    from ._labelling.backends import BackendUnavailableError
    from ._support.archive import SavedFileError
    from ._support.misfit import ModelWarning
    from ._support.threads import thread_limit
    from ._video import Event, ScreenedFrame, Screener, VideoError, VideoWarning, events, screen

__all__ = [
    "BackendUnavailableError", "Calibration", "Clusters", "CriticalSize", "Detection", "Detector",
    "Event", "ModelWarning", "Power", "SavedFileError", "ScreenedFrame", "Screener", "VideoError",
    "VideoWarning", "calibrate", "calibrate_sweep", "choose_threshold", "clusters", "detect",
    "events", "feasible_interval", "label", "largest_cluster", "power", "read", "screen",
    "smallest_square", "square", "thread_limit",
]  # fmt: skip

# Imported on first use, lightest first, so that `--help` need not wait even for NumPy.
_HOMES = (
    "_support.misfit", "_support.threads", "_support.archive", "_files", "_labelling.backends",
    "_labelling", "_calibration", "_exact.thresholds", "_detector", "_video",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        value = getattr(importlib.import_module(f"{__name__}.{home}"), name, None)
        if callable(value):
            globals()[name] = value
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
