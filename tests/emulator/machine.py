"""The state of the emulated devices: memory, streams, and a record of what was asked of them."""

import contextlib
import ctypes
import itertools
import mmap
import os
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from .launch import Counts, KernelFaultError, Schedule
from .streams import GLOBAL, Stream, Work

DEVICE_COUNT = 2
PINNED = -1  # The owner of page-locked host memory, which every device can reach.
_MAX_GARBAGE = 64 << 20  # The rest of a larger allocation takes no memory until it is touched.

# The CUDA runtime's error codes.
ERRORS = {
    "cudaErrorInvalidValue": 1,
    "cudaErrorMemoryAllocation": 2,
    "cudaErrorInitializationError": 3,
    "cudaErrorInvalidDevice": 101,
    "cudaErrorInvalidPtx": 218,
    "cudaErrorInvalidResourceHandle": 400,
    "cudaErrorSymbolNotFound": 500,
    "cudaErrorNotReady": 600,
    "cudaErrorLaunchFailure": 719,
    "cudaErrorNotSupported": 801,
    "cudaErrorStreamCaptureUnsupported": 900,
    "cudaErrorStreamCaptureInvalidated": 901,
    "cudaErrorStreamCaptureIsolation": 905,
    "cudaErrorStreamCaptureImplicit": 906,
    "cudaErrorCapturedEvent": 907,
}


class CudaError(Exception):
    def __init__(self, name: str, detail: str = ""):
        super().__init__(detail or name)
        self.code = ERRORS[f"cudaError{name}"]


@dataclass
class Allocation:
    buffer: mmap.mmap
    size: int
    owner: int


@dataclass
class Call:
    """One request to a device: a launch, copy, fill, allocation or synchronisation."""

    kind: str
    name: str
    device: int
    stream: int | None = None
    blocks: int = 0
    counts: Counts | None = None  # Filled in when a launch has run.
    size: int = 0  # of a copy, in bytes


@dataclass
class Record:
    calls: list[Call] = field(default_factory=list)

    def of_kind(self, kind: str) -> list[Call]:
        return [call for call in self.calls if call.kind == kind]

    def total(self, counter: str) -> int:
        return sum(getattr(call.counts, counter) for call in self.of_kind("launch"))

    def bytes_copied(self, *routes: str) -> int:
        """Add up the copies on some routes, such as "host to device". The default is the bus."""
        copies = self.of_kind("copy")
        if routes:
            return sum(call.size for call in copies if call.name in routes)
        return sum(call.size for call in copies if call.name.count("device") == 1)


class Machine:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.schedule = Schedule()
        self.memory_limit = 8 << 30
        self.allocations: dict[int, Allocation] = {}
        self.objects: dict[int, object] = {}
        self.default_streams = [Stream(device, blocking=True) for device in range(DEVICE_COUNT)]
        self.streams: list[Stream] = list(self.default_streams)
        self._records: list[Record] = []
        self._faults: list[str] = []
        self._handles = itertools.count(16)
        self._thread = threading.local()
        self._process: int | None = None

    def start(self) -> None:
        """CUDA starts at its first use, and does not survive a fork."""
        self._process = self._process or os.getpid()
        if self._process != os.getpid():
            raise CudaError("InitializationError", "initialization error")

    @property
    def capture_mode(self) -> int:
        return getattr(self._thread, "capture_mode", GLOBAL)

    @capture_mode.setter
    def capture_mode(self, mode: int) -> None:
        self._thread.capture_mode = mode

    @property
    def device(self) -> int:
        return getattr(self._thread, "device", 0)

    @device.setter
    def device(self, device: int) -> None:
        self._thread.device = device

    @contextlib.contextmanager
    def scheduled(self, **changes: object) -> Iterator[None]:
        """Use another schedule for the kernels launched inside the `with` block."""
        before, self.schedule = self.schedule, replace(self.schedule, **changes)
        try:
            yield
        finally:
            self.schedule = before

    @contextlib.contextmanager
    def recording(self) -> Iterator[Record]:
        """Collect the calls made inside the `with` block."""
        self._records.append(Record())
        try:
            yield self._records[-1]
        finally:
            self._records.pop()

    def note(self, kind: str, name: str, stream: int | None = None, blocks: int = 0) -> Call:
        call = Call(kind, name, self.device, stream, blocks)
        for record in self._records:
            record.calls.append(call)
        return call

    def register(self, item: object) -> int:
        handle = next(self._handles)
        self.objects[handle] = item
        return handle

    def memory_in_use(self, owner: int) -> int:
        return sum(item.size for item in list(self.allocations.values()) if item.owner == owner)

    def allocate(self, size: int, owner: int) -> int:
        if self.memory_in_use(owner) + size > self.memory_limit:
            raise CudaError("MemoryAllocation", "out of memory")
        # The spare page keeps an overrun out of the next allocation.
        buffer = mmap.mmap(-1, size + mmap.PAGESIZE, flags=mmap.MAP_PRIVATE)
        address = ctypes.addressof(ctypes.c_char.from_buffer(buffer))
        ctypes.memset(address, 0xA5, min(size, _MAX_GARBAGE))
        self.allocations[address] = Allocation(buffer, size, owner)
        return address

    def owner_of(self, address: int, size: int = 1) -> int | None:
        """Return the device that holds the range, PINNED, or None for ordinary host memory."""
        for start, allocation in list(self.allocations.items()):
            if start <= address < start + allocation.size:
                if address + size > start + allocation.size:
                    raise CudaError("InvalidValue", "the range runs past its allocation")
                return allocation.owner
        return None

    def ranges_for(self, device: int) -> list[tuple[int, int]]:
        items = list(self.allocations.items())
        return [(start, item.size) for start, item in items if item.owner in (device, PINNED)]

    def stream(self, handle: int) -> Stream:
        # 0, 1 and 2 are CUDA's names for the default streams.
        return self.default_streams[self.device] if handle <= 2 else self.objects[handle]

    def enqueue(self, stream: Stream, action: Callable[[], object] | None, *after: Work) -> Work:
        if stream.capture is not None:
            stream.capture.actions.append(action or (lambda: None))
            return stream.last
        default = self.default_streams[stream.device]
        ordered_with = [stream, default] if stream.blocking else [stream]
        if stream is default:
            ordered_with = [s for s in self.streams if s.blocking and s.device == stream.device]
            self.forbid_capture(ordered_with, "StreamCaptureImplicit")
        earlier = [*after, *(other.last for other in ordered_with)]
        stream.last = Work(action, [work for work in earlier if not work.done])
        return stream.last

    def forbid_capture(
        self, streams: list[Stream], error: str = "StreamCaptureUnsupported"
    ) -> None:
        for stream in streams:
            if stream.capture is not None:
                stream.capture.failed = True
                raise CudaError(error, "operation not permitted while a stream is capturing")

    def unsafe_call(self) -> None:
        """Refuse a call that a graph would not replay, unless the capture modes allow it."""
        caller = threading.get_ident(), self.capture_mode
        self.forbid_capture(
            [s for s in self.streams if s.capture and s.capture.forbids_unsafe_calls(*caller)]
        )

    def run_kernel(self, call: Call, run: Callable[[], Counts]) -> None:
        """Run a queued launch. As on a GPU, its fault is reported by a later wait."""
        try:
            call.counts = run()
        except KernelFaultError as fault:
            self._faults.append(str(fault))

    def wait(self, name: str, *work: Work) -> None:
        self.unsafe_call()
        self.note("synchronisation", name)
        for item in work:
            item.finish()
        if self._faults:
            first, self._faults = self._faults[0], []
            raise CudaError("LaunchFailure", first)

    def wait_for_stream(self, name: str, stream: Stream) -> None:
        self.forbid_capture([stream])
        self.wait(name, self.enqueue(stream, None))
