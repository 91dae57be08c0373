"""The warning that the stated false-alarm rate may not hold."""

import sys
import warnings
from types import FrameType

_PACKAGE = __name__.partition(".")[0]


class ModelWarning(UserWarning):
    """The images or the settings do not fit the noise model. The message names what helps."""


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)
