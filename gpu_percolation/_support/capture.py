"""Memory for CUDA graphs, which use the same addresses at every replay."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

from . import driver
from .arithmetic import ceil_div
from .arrays import Array, device_of, namespace, on_device, wait_for
from .loans import view_owned_by

_ALIGNMENT = 512  # bytes, as in CuPy's pool
_WHAT_CAN_BE_CAPTURED = (
    "This call was being captured in a CUDA graph, which cannot wait for the host or copy from it. "
    "Only largest_cluster, label, and Detector.detect with check=False can "
    "be captured. Call warm_up first, and put images, masks and thresholds on the device."
)
Function = TypeVar("Function", bound=Callable[..., Any])


def explains_capture(function: Function) -> Function:
    """Add the cure to the errors that CUDA and CuPy raise when a call cannot be captured."""

    @functools.wraps(function)
    def explaining(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except RuntimeError as error:
            if "captur" in str(error).lower() and not hasattr(error, "__notes__"):
                error.add_note(_WHAT_CAN_BE_CAPTURED)
            raise

    return cast(Function, explaining)


def _aligned(size: int) -> int:
    return int(ceil_div(size, _ALIGNMENT)) * _ALIGNMENT


class Reserve:
    """Device memory that is set aside for the next capture, so that it need not allocate.

    CuPy's pool would not do: it keeps memory by stream, and captures often have a stream of their
    own.
    """

    def __init__(self) -> None:
        self._blocks: dict[int, Array] = {}  # by device

    def __reduce__(self) -> tuple[Any, ...]:
        return Reserve, ()

    @contextlib.contextmanager
    def measuring(self, images: Array) -> Iterator[None]:
        """Set aside as much as the `with` block allocates on the images' device, and wait."""
        cupy, sizes = namespace(images), list[int]()
        allocate = cupy.cuda.get_allocator()

        def allocate_and_count(size: int) -> Any:
            sizes.append(_aligned(size))
            return allocate(size)

        with device_of(images):
            with cupy.cuda.using_allocator(allocate_and_count):
                yield
            block = self.take(images)
            if block is None or block.size < sum(sizes):
                with contextlib.suppress(MemoryError):  # Most detectors are never captured.
                    block = cupy.empty(sum(sizes), cupy.uint8)
            wait_for(images)  # Any stream may use the block now.
            self._blocks[images.device.id] = block

    def take(self, images: Array) -> Array | None:
        return self._blocks.pop(images.device.id, None)


class _GraphMemory:
    """An allocator that never frees, and holds all else that one graph reads."""

    def __init__(self, reads: object, block: Array | None, allocate: Callable[[int], Any]) -> None:
        self.held = [reads]
        self.block = block
        self.used = 0
        self.allocate = allocate

    def __call__(self, size: int) -> Any:
        if self.block is not None and self.used + size <= self.block.size:
            pointer = self.block.data + self.used
            self.used += _aligned(size)
            return pointer
        self.held.append(self.allocate(size))
        return self.held[-1]


def capturable(
    images: Array, compute: Callable[[], list[Array]], reads: object, reserve: Reserve | None = None
) -> list[Array]:
    """Run `compute` on the images' device, and return its arrays.

    During a capture, each of them owns all that `compute` allocated, and `reads`, which must hold
    the inputs and tables.
    """
    if not on_device(images):
        return compute()
    cuda = namespace(images).cuda
    with device_of(images):
        if not cuda.get_current_stream().is_capturing():
            return compute()
        memory = _GraphMemory(reads, reserve and reserve.take(images), cuda.get_allocator())
        with driver.outside_of_graphs(), cuda.using_allocator(memory):
            results = compute()
        return [view_owned_by(result, memory) if result.size else result for result in results]
