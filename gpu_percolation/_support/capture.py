"""Keep scratch memory alive for CUDA graphs."""

from collections.abc import Callable
from typing import Any

from .arrays import Array, device_of, namespace, on_device


def capturable(images: Array, compute: Callable[[], list[Array]]) -> list[Array]:
    """Run `compute` on the images' device, and return its arrays.

    A captured graph writes to its scratch memory at every replay, so during a capture the results
    take ownership of all memory that `compute` allocated.
    """
    if not on_device(images):
        return compute()
    cuda = namespace(images).cuda
    with device_of(images):
        if not cuda.get_current_stream().is_capturing():
            return compute()
        allocate, held = cuda.get_allocator(), list[Any]()

        def allocate_and_hold(size: int) -> Any:
            held.append(allocate(size))
            return held[-1]

        def owning(result: Array) -> Array:
            memory = cuda.UnownedMemory(result.data.ptr, result.nbytes, held, result.device.id)
            return type(result)(result.shape, result.dtype, cuda.MemoryPointer(memory, 0))

        with cuda.using_allocator(allocate_and_hold):
            return [owning(result) if result.size else result for result in compute()]
