"""The three implementations of thresholding and labelling, and the choice between them."""

import ctypes
import functools
import importlib
import importlib.util
import sys
from typing import cast

from .._support.arrays import Array, on_device
from .protocol import CRITICAL_P, NO_STOP, Backend, Batch, Lattice, Ranked

__all__ = ["CRITICAL_P", "NO_STOP", "Backend", "Batch", "Lattice", "Ranked"]

_MODULES = {"cuda": "cuda", "cpu": "cpu", "numpy": "oracle"}
_INSTALL = "pip install 'gpu-percolation[cuda13]' (or [cuda12], to match the driver)"


class BackendUnavailableError(RuntimeError):
    """The backend that was asked for cannot run on this machine."""


@functools.cache
def cuda_problem() -> str | None:
    """Say why CUDA cannot run here, or return None once a kernel has run."""
    has_cupy = importlib.util.find_spec("cupy") is not None
    try:  # Much quicker than importing CuPy to ask it.
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        also = "" if has_cupy else f", then CuPy: {_INSTALL}"
        return f"no NVIDIA driver was found; on a machine with an NVIDIA GPU, install it{also}"
    if not has_cupy:
        return f"CuPy is not installed; {_INSTALL}"
    try:
        importlib.import_module(f"{__name__}.cuda").self_test()
    except Exception as error:  # CuPy, NVRTC and the driver each raise their own kinds.
        reason = " ".join(str(error).split())[:300]
        return f"CuPy cannot run a kernel ({reason}); check nvidia-smi, then {_INSTALL}"
    return None


def check_name(name: str) -> str:
    if name not in ("auto", *_MODULES):
        raise ValueError(f"backend must be 'auto', 'cuda', 'cpu' or 'numpy', not {name!r}")
    return name


def resolve(name: str, images: Array = None) -> str:
    """Return the name of the backend that will run, or say why the chosen one cannot."""
    if check_name(name) in ("cpu", "numpy"):
        return name
    # A device array shows that CUDA works, and the self-test would synchronise.
    problem = None if on_device(images) else cuda_problem()
    if problem and name == "cuda":
        raise BackendUnavailableError(f"backend 'cuda' cannot run: {problem}. Or use 'cpu'.")
    return "cpu" if problem else "cuda"


def check_usable(name: str) -> str:
    """Fail early for a backend that cannot run, without probing for a GPU under "auto"."""
    return name if name == "auto" else resolve(name)


@functools.cache
def load(name: str) -> Backend:
    """Import a backend by its resolved name."""
    return cast(Backend, importlib.import_module(f"{__name__}.{_MODULES[name]}"))
