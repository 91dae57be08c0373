"""The statistical test: is this image's largest cluster too big for chance?"""

from .detection import Detection
from .detector import Detector, detect
from .studies import Power, power, smallest_square, square

__all__ = ["Detection", "Detector", "Power", "detect", "power", "smallest_square", "square"]
