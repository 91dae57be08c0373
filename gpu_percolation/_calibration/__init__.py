"""The distribution of the largest cluster in empty images."""

from .result import Calibration, CriticalSize
from .simulation import calibrate
from .sweep import calibrate_sweep

__all__ = ["Calibration", "CriticalSize", "calibrate", "calibrate_sweep"]
