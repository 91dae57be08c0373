"""The three implementations of thresholding and labelling, and the choice between them."""

import functools
import importlib
import importlib.util
import os
import sys

import numpy as np

from .._support import driver
from .._support.arrays import Array, on_device

CPU_PIXELS = 1 << 16  # The CPU labels so many in the 50 µs that it takes to launch and wait.
_INSTALL = "pip install 'gpu-percolation[cuda13]' (or [cuda12], to match the driver)"


class BackendUnavailableError(RuntimeError):
    """The backend that was asked for cannot run on this machine."""


_FORKED = (
    "this process was forked after CUDA had started, and CUDA does not survive that; start workers "
    "with multiprocessing's 'spawn' or 'forkserver' method"
)
_NOT_INITIALISED = 3  # in the runtime's error codes and in the driver's
_ROOT = __name__.partition(".")[0]
_forked = False
_lost_in_fork = False


def _after_fork() -> None:
    """If the parent has not run our kernels, the child finds out for itself whether it can."""
    global _forked, _lost_in_fork
    never_worked = _probe.cache_info().currsize and _probe() is not None
    _forked = True
    _lost_in_fork = f"{_ROOT}._runtime.cuda.loader" in sys.modules and not never_worked


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def cuda_problem() -> str | None:
    """Say why CUDA cannot run here, or return None once a kernel has run."""
    return _FORKED if _lost_in_fork else _probe()


@functools.cache
def _probe() -> str | None:
    has_cupy = importlib.util.find_spec("cupy") is not None
    try:  # Much quicker than importing CuPy to ask it.
        driver.library()
    except OSError:
        also = "" if has_cupy else f", then CuPy: {_INSTALL}"
        return f"no NVIDIA driver was found; on a machine with an NVIDIA GPU, install it{also}"
    if not has_cupy:
        return f"CuPy is not installed; {_INSTALL}"
    try:
        importlib.import_module(".cuda", __package__).self_test()
    except Exception as error:  # CuPy, NVRTC and the driver each raise their own kinds.
        if _forked and getattr(error, "status", None) == _NOT_INITIALISED:
            return _FORKED  # Another library had started it.
        reason = " ".join(str(error).split())[:300]
        return f"CuPy cannot run a kernel ({reason}); check nvidia-smi, then {_INSTALL}"
    return None


def check_name(name: str) -> str:
    if name not in ("auto", "cuda", "cpu", "numpy"):
        raise ValueError(f"backend must be 'auto', 'cuda', 'cpu' or 'numpy', not {name!r}")
    return name


def resolve(name: str, images: Array | None = None) -> str:
    """Return the name of the backend that will run, or say why the chosen one cannot."""
    if check_name(name) in ("cpu", "numpy"):
        return name
    if name == "auto" and isinstance(images, np.ndarray) and images.size <= CPU_PIXELS:
        return "cpu"
    # A device array shows that CUDA works, and the self-test would synchronise.
    problem = None if on_device(images) else cuda_problem()
    if problem and name == "cuda":
        raise BackendUnavailableError(f"backend 'cuda' cannot run: {problem}. Or use 'cpu'.")
    return "cpu" if problem else "cuda"


def check_usable(name: str) -> str:
    """Fail early for a backend that cannot run, without probing for a GPU under "auto"."""
    return name if name == "auto" else resolve(name)
