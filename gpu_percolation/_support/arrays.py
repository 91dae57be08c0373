"""Tell NumPy, CuPy and Dask arrays apart, and move them between the host and a device."""

import contextlib
import functools
import importlib
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any  # A NumPy or a CuPy array.
# On the host. Code that depends on a width spells it out, as in NDArray[np.uint32].
Floats: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
_MAX_PINNED_BYTES = 1 << 20


@functools.cache
def _comes_from(kind: Any, package: str) -> bool:
    return any(base.__module__.partition(".")[0] == package for base in kind.__mro__)


def on_device(array: Any) -> bool:
    """Tell whether this is a CuPy array."""
    return array.__class__ is not np.ndarray and _comes_from(array.__class__, "cupy")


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
    if not on_device(array):
        return array
    with device_of(array):
        if not 0 < array.nbytes <= _MAX_PINNED_BYTES:
            return array.get()
        return to_host_together(array)[0]


def to_host_together(*arrays: Array) -> list[Array]:
    """Return small arrays that all lie in one place, on the host. A device is waited for once."""
    if not on_device(arrays[0]):
        return list(arrays)
    copies = []
    with device_of(arrays[0]):
        try:
            for array in arrays:  # Through page-locked memory, a copy is queued like a kernel.
                memory = namespace(array).cuda.alloc_pinned_memory(array.nbytes)
                copies.append(np.frombuffer(memory, array.dtype, array.size).reshape(array.shape))
                array.get(out=copies[-1], blocking=False)
        finally:
            wait_for(arrays[0])
    return [pinned.copy() for pinned in copies]


def copy_into(target: Array, source: Array) -> None:
    """Copy an array of any dtype, from wherever it lies, into a contiguous one."""
    if not on_device(target):
        np.copyto(target, to_host(source), casting="unsafe")
    elif on_device(source):
        namespace(target).copyto(target, to_device_of(source, target), casting="unsafe")
    else:  # CUDA stages it before this returns.
        stream = namespace(target).cuda.get_current_stream()
        target.set(np.ascontiguousarray(source, target.dtype), stream)


def wait_for(array: Array) -> None:
    """Wait for all that is queued on the current stream of a device array's GPU."""
    if on_device(array):
        with device_of(array):
            namespace(array).cuda.get_current_stream().synchronize()


def to_device_of(array: Array, other: Array) -> Array:
    """Return `array` in the kind of memory that holds `other`."""
    if array.__class__ is other.__class__ is np.ndarray:
        return array
    if not on_device(other):
        return to_host(array)
    if on_device(array) and array.device.id != other.device.id:
        array = to_host(array)  # A direct copy would not wait for its own device's stream.
    with device_of(other):
        return namespace(other).asarray(array)
