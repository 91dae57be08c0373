"""Bring callers' arrays in as NumPy or CuPy arrays, without copying."""

import importlib
from typing import Any

import numpy as np

from .arrays import Array, on_device

_DLPACK_ON_GPU = (2, 13)  # kDLCUDA and kDLCUDAManaged


def adopt(value: Any, name: str) -> Array:
    """View any host array as a NumPy array, and any device array as a CuPy array."""
    if isinstance(value, np.ndarray):
        return value if np.ma.isMaskedArray(value) else np.asarray(value)
    if on_device(value):
        return value
    if getattr(value, "requires_grad", False):
        value = value.detach()
    if hasattr(value, "__dlpack_device__") and value.__dlpack_device__()[0] in _DLPACK_ON_GPU:
        cupy = _cupy_for(name)
        # DLPack orders the producer's work before the current stream of the array's device.
        with cupy.cuda.Device(value.__dlpack_device__()[1]):
            return cupy.from_dlpack(value)
    if hasattr(value, "__cuda_array_interface__"):
        return _from_cuda_array_interface(value, _cupy_for(name))
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} is not an array that NumPy can read ({error}); "
            "pass one rectangular array of bools, integers or floats"
        ) from None


def _cupy_for(name: str) -> Any:
    try:
        return importlib.import_module("cupy")
    except ImportError:
        raise ImportError(
            f"{name} is on a GPU, which needs CuPy: pip install 'gpu-percolation[cuda13]' "
            "(or [cuda12]), or move the array to the host"
        ) from None


def _from_cuda_array_interface(value: Any, cupy: Any) -> Array:
    """Wait for the producer's stream on the device, where CuPy would block the host."""
    interface = value.__cuda_array_interface__
    dtype, shape, address = np.dtype(interface["typestr"]), interface["shape"], interface["data"][0]
    if not address:
        return cupy.empty(shape, dtype)
    with cupy.cuda.Device(cupy.cuda.runtime.pointerGetAttributes(address).device) as device:
        if (producer := interface.get("stream")) is not None:
            ready = cupy.cuda.Event(disable_timing=True)
            cupy.cuda.runtime.eventRecord(ready.ptr, producer)
            cupy.cuda.get_current_stream().wait_event(ready)
        size = dtype.itemsize * int(np.prod(shape))
        memory = cupy.cuda.MemoryPointer(
            cupy.cuda.UnownedMemory(address, size, value, device.id), 0
        )
        return cupy.ndarray(shape, dtype, memory, interface.get("strides"))
