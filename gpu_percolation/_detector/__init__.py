"""The `Detector` that users hold, and the runner that takes images through its test."""

from .detection import Detection
from .detector import Detector, detect
from .studies import Power, power, smallest_square, square

__all__ = ["Detection", "Detector", "Power", "detect", "power", "smallest_square", "square"]
