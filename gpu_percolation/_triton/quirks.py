"""Ways round what Triton's Python backend does wrong or leaves undone, as of Triton 2.51."""

import ctypes
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

from .._support.arrays import Array

_set_destructor = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p)(
    ("PyCapsule_SetDestructor", ctypes.pythonapi)
)
# `read` fails if the other end of the pipe is closed before it sends a line.
_WATCH = 'read -r farewell || { echo "$2" >&2; touch -c -- "$1"; }'


def for_output(array: Array) -> Any:
    """Return what `Tensor.from_dlpack` can take without a complaint.

    Triton's own constructor sends empty tensors under NumPy 2, so outputs go through DLPack. There
    Triton takes the memory over, but marks the capsule with a name that NumPy does not know, and
    NumPy's destructor would log a traceback for every tensor.
    """
    if not isinstance(array, np.ndarray):
        return array
    capsule = array.__dlpack__()
    _set_destructor(capsule, None)
    return capsule


class Watchdog:
    """Touches a file of the model if this process dies, so that a polling Triton loads it again.

    Triton itself neither restarts the process nor stops reporting the model as ready.
    """

    def __init__(self, name: str, file: Path) -> None:
        message = (
            f"{name}: the model's process died. Triton loads it again under "
            "--model-control-mode poll; otherwise load it yourself, or restart the server"
        )
        self.process = subprocess.Popen(
            ["sh", "-c", _WATCH, "watchdog", file, message], stdin=subprocess.PIPE
        )

    def dismiss(self) -> None:
        self.process.communicate(b"\n")
