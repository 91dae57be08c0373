"""Bring callers' arrays in as NumPy or CuPy arrays, without copying, and move them about."""

import contextlib
import functools
import importlib
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any  # A NumPy or a CuPy array.

_DLPACK_ON_GPU = (2, 13)  # kDLCUDA and kDLCUDAManaged


@functools.cache
def _comes_from(kind: Any, package: str) -> bool:
    return any(base.__module__.partition(".")[0] == package for base in kind.__mro__)


def on_device(array: Any) -> bool:
    """Tell whether this is a CuPy array."""
    return _comes_from(array.__class__, "cupy")


def is_lazy(array: Any) -> bool:
    """Tell whether this is a Dask array."""
    return _comes_from(array.__class__, "dask")


def namespace(array: Array) -> Any:
    """Return the module, NumPy or CuPy, whose functions take this array."""
    return importlib.import_module("cupy") if on_device(array) else np


def device_of(array: Array) -> contextlib.AbstractContextManager[object]:
    """Make the array's own GPU the current one inside a `with` block."""
    device: contextlib.AbstractContextManager[object] = contextlib.nullcontext()
    if on_device(array):
        device = namespace(array).cuda.Device(array.device.id)
    return device


def to_host(array: Array) -> Array:
    """Return a device array's copy in host memory, and anything else as it is."""
    with device_of(array):
        return array.get() if on_device(array) else array


def beside(array: Array, other: Array) -> Array:
    """Return `array` in the kind of memory that holds `other`."""
    if not on_device(other):
        return to_host(array)
    with device_of(other):
        return namespace(other).asarray(array)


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
