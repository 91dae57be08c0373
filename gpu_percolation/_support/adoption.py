"""Bring callers' arrays in as NumPy or CuPy arrays, without copying."""

import importlib
import math
import sys
from typing import Any

import numpy as np

from . import loans
from .arrays import Array, on_device
from .colour import from_colour, pillow_pixels

_DLPACK_ON_GPU = (2, 13)  # kDLCUDA and kDLCUDAManaged
_NO_SYNCHRONISATION = -1  # as DLPack's stream
_FOREIGN_MEMORY = ("DLPackMemory", "UnownedMemory")  # CuPy's names for what it did not allocate


def _comes_from_pillow(value: Any) -> bool:
    pillow = sys.modules.get("PIL.Image")
    return pillow is not None and isinstance(value, pillow.Image)


def _without_bfloat16(value: Any) -> Any:
    """Neither NumPy nor our kernels have that type, and float32 holds all of its values."""
    if not str(getattr(value, "dtype", "")).endswith("bfloat16"):
        return value
    return value.float() if hasattr(value, "float") else value.astype(np.float32)


def adopt(value: Any, name: str) -> Array:
    """View any host array as a NumPy array, and any device array as a CuPy array.

    Another library's device memory stays alive until the work queued on that view has run.
    """
    loans.release_finished()
    if not isinstance(getattr(value, "dtype", None), np.dtype) or value.dtype.kind == "V":
        value = _without_bfloat16(value)
    if isinstance(value, np.ndarray):
        return value if np.ma.isMaskedArray(value) else np.asarray(value)
    if _comes_from_pillow(value):
        pixels = pillow_pixels(value)
        return from_colour(pixels) if pixels.ndim == 3 else pixels
    if isinstance(value, list | tuple) and value and _comes_from_pillow(value[0]):
        value = [adopt(one, name) for one in value]
    if getattr(value, "requires_grad", False):
        value = value.detach()
    if hasattr(value, "resolve_neg"):  # PyTorch may keep a sign beside the data, and not export it.
        value = value.resolve_neg()
    array = _as_cupy_array(value, name)
    if array is not None:
        _check_layout(array, name)
        is_foreign = type(array.data.mem).__name__ in _FOREIGN_MEMORY
        return loans.borrow(array) if is_foreign else array
    if isinstance(value, list | tuple) and value and is_on_gpu(value[0]):
        raise TypeError(
            f"{name} is a list of arrays on a GPU; join them there, as cupy.stack or torch.stack do"
        )
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} is not an array that NumPy can read ({error}); "
            "pass one rectangular array of bools, integers or floats"
        ) from None


def _offers_dlpack(value: Any) -> bool:
    return hasattr(value, "__dlpack_device__") and value.__dlpack_device__()[0] in _DLPACK_ON_GPU


def is_on_gpu(value: Any) -> bool:
    """Tell whether this is any library's device array."""
    return _offers_dlpack(value) or hasattr(value, "__cuda_array_interface__")


class _Unordered:
    """An array whose producer is asked not to order its stream with ours.

    A capture cannot wait for work outside it. Whoever launches the graph orders that.
    """

    def __init__(self, array: Any) -> None:
        self.array = array
        self.__dlpack_device__ = array.__dlpack_device__

    def __dlpack__(self, **options: Any) -> Any:
        return self.array.__dlpack__(**options | {"stream": _NO_SYNCHRONISATION})


def _as_cupy_array(value: Any, name: str) -> Array | None:
    """Return None for what is not on a GPU."""
    if on_device(value):
        return value
    if _offers_dlpack(value):
        cupy = _cupy_for(name)
        # DLPack orders the producer's work before the current stream of the array's device.
        with cupy.cuda.Device(value.__dlpack_device__()[1]):
            capturing = cupy.cuda.get_current_stream().is_capturing()
            return cupy.from_dlpack(_Unordered(value) if capturing else value)
    if hasattr(value, "__cuda_array_interface__"):
        return _from_cuda_array_interface(value, name)
    return None


def _check_layout(array: Array, name: str) -> None:
    """Refuse what kernels would misread, and what would fault and end all CUDA in the process."""
    if not array.dtype.isnative:
        raise ValueError(
            f"{name} is big-endian ({array.dtype.str}), which a GPU cannot read; swap its bytes "
            "first, or pass it as a host array, which may have any byte order"
        )
    steps = [step for step, length in zip(array.strides, array.shape, strict=True) if length > 1]
    width = array.dtype.alignment
    if array.size and any(offset % width for offset in (array.data.ptr, *steps)):
        raise ValueError(
            f"{name} is misaligned: on a GPU, the address and the strides of {array.dtype} must be "
            f"multiples of {width} bytes; copy it to aligned memory, or pass it as a host array"
        )


def _cupy_for(name: str) -> Any:
    try:
        return importlib.import_module("cupy")
    except ImportError:
        raise ImportError(
            f"{name} is on a GPU, which needs CuPy: pip install 'gpu-percolation[cuda13]' "
            "(or [cuda12]), or move the array to the host"
        ) from None


def _from_cuda_array_interface(value: Any, name: str) -> Array:
    """Wait for the producer's stream on the device, where CuPy would block the host."""
    cupy = _cupy_for(name)
    interface = value.__cuda_array_interface__
    if interface.get("mask") is not None:
        raise ValueError(
            f"{name} has a mask in its __cuda_array_interface__, which is not read; pass the array "
            "without it, and the invalid pixels as exclude (true where that mask is false)"
        )
    dtype = np.dtype(interface["typestr"])
    shape = interface["shape"]
    address = interface["data"][0]
    if not math.prod(shape):
        return cupy.empty(shape, dtype)
    holder = cupy.cuda.runtime.pointerGetAttributes(address).device
    if holder < 0:
        raise ValueError(
            f"{name} has a __cuda_array_interface__ whose address is in no GPU's memory; check "
            "that its buffer has not been freed, or pass a host array"
        )
    with cupy.cuda.Device(holder) as device:
        producer = interface.get("stream")
        if producer is not None and not cupy.cuda.get_current_stream().is_capturing():
            ready = cupy.cuda.Event(disable_timing=True)
            cupy.cuda.runtime.eventRecord(ready.ptr, producer)
            cupy.cuda.get_current_stream().wait_event(ready)
        size = dtype.itemsize * math.prod(shape)
        memory = cupy.cuda.MemoryPointer(
            cupy.cuda.UnownedMemory(address, size, value, device.id), 0
        )
        return cupy.ndarray(shape, dtype, memory, interface.get("strides"))
