"""The statistical test: is this image's largest cluster too big for chance?"""

from .detector import Detection, Detector, detect
from .studies import Power, power, smallest_square, square

__all__ = ["Detection", "Detector", "Power", "detect", "power", "smallest_square", "square"]
