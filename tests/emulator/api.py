"""The CUDA runtime and driver functions that CuPy calls, under their C names.

Each annotation is the C type of that argument. A function reports failure by raising CudaError.
"""

import ctypes
import math
import threading
import time
from ctypes import c_char_p, c_float, c_int, c_uint
from ctypes import c_size_t as c_word

from . import ptx
from .launch import Function
from .machine import DEVICE_COUNT, PINNED, CudaError, Machine
from .streams import Capture, Event, Stream

machine = Machine()

_GRID_LIMITS = (2**31 - 1, 65535, 65535)
_BLOCK_LIMITS = (1024, 1024, 64)
# Keyed by cudaDeviceAttr. The device presents itself as a small sm_80.
_ATTRIBUTES = {1: 1024, 8: 48 * 1024, 10: 32, 16: 4, 39: 2048, 41: 1, 75: 8, 76: 0, 97: 99 * 1024}
_ATTRIBUTES |= dict(enumerate(_BLOCK_LIMITS + _GRID_LIMITS, start=2))
_MAX_DYNAMIC_SHARED_SIZE = 8
# CUDA 13's cudaDeviceProp: its size, and the attribute that lies at each offset.
_PROPERTIES_SIZE = 1008
_PROPERTY_OFFSETS = {308: 10, 320: 1, 360: 75, 364: 76, 384: 16}


def _store(address, value, c_type=c_word):
    c_type.from_address(address).value = value


def cudaRuntimeGetVersion(version: c_word):
    _store(version, 13000, c_int)


cudaDriverGetVersion = cudaRuntimeGetVersion


def cudaGetLastError():
    """Errors are reported once, by the call that meets them."""


def cudaGetDeviceCount(count: c_word):
    _store(count, DEVICE_COUNT, c_int)


def cudaGetDevice(device: c_word):
    _store(device, machine.device, c_int)


def cudaSetDevice(device: c_int):
    if not 0 <= device < DEVICE_COUNT:
        raise CudaError("InvalidDevice")
    machine.device = device


def cudaDeviceGetAttribute(value: c_word, attribute: c_int, device: c_int):
    _store(value, _ATTRIBUTES.get(attribute, 0), c_int)


def cudaDeviceCanAccessPeer(answer: c_word, device: c_int, peer: c_int):
    _store(answer, 0, c_int)


def cudaGetDeviceProperties(properties: c_word, device: c_int):
    ctypes.memmove(properties, b"Emulated GPU".ljust(_PROPERTIES_SIZE, b"\0"), _PROPERTIES_SIZE)
    for offset, attribute in _PROPERTY_OFFSETS.items():
        _store(properties + offset, _ATTRIBUTES[attribute], c_int)


def cudaDeviceSynchronize():
    streams = [stream for stream in machine.streams if stream.device == machine.device]
    machine.forbid_capture(streams)
    machine.wait("cudaDeviceSynchronize", *(stream.last for stream in streams))
    machine.streams = [s for s in machine.streams if not (s.destroyed and s.last.done)]


def cudaMemGetInfo(free: c_word, total: c_word):
    _store(free, max(0, machine.memory_limit - machine.memory_in_use(machine.device)))
    _store(total, machine.memory_limit)


def cudaMalloc(pointer: c_word, size: c_word):
    machine.unsafe_call()
    machine.note("allocation", "cudaMalloc")
    _store(pointer, machine.allocate(size, machine.device))


def cudaHostAlloc(pointer: c_word, size: c_word, flags: c_uint):
    machine.unsafe_call()
    machine.note("allocation", "cudaHostAlloc")
    _store(pointer, machine.allocate(size, PINNED))


def cudaFree(pointer: c_word):
    if pointer:
        machine.unsafe_call()
        machine.note("synchronisation", "cudaFree")
        for stream in list(machine.streams):
            stream.last.finish()
        machine.allocations.pop(pointer).buffer.close()


cudaFreeHost = cudaFree


def cudaPointerGetAttributes(attributes: c_word, pointer: c_word):
    owner = machine.owner_of(pointer)
    _store(attributes, {None: 0, PINNED: 1}.get(owner, 2), c_int)
    _store(attributes + 4, -2 if owner is None else max(owner, 0), c_int)
    _store(attributes + 8, 0 if owner is None else pointer)
    _store(attributes + 16, pointer if owner in (None, PINNED) else 0)


def cudaMemcpyAsync(target: c_word, source: c_word, size: c_word, kind: c_int, stream: c_word):
    target_owner, source_owner = machine.owner_of(target, size), machine.owner_of(source, size)
    places = {None: "host", PINNED: "pinned"}
    route = f"{places.get(source_owner, 'device')} to {places.get(target_owner, 'device')}"
    machine.note("copy", route, stream).size = size
    queue = machine.stream(stream)
    if source_owner is None:  # Pageable memory is staged before the call returns.
        machine.forbid_capture([queue])
        source = ctypes.string_at(source, size)
    machine.enqueue(queue, lambda: ctypes.memmove(target, source, size))
    if target_owner is None:
        machine.wait_for_stream("copy to pageable memory", queue)


def cudaMemcpy(target: c_word, source: c_word, size: c_word, kind: c_int):
    cudaMemcpyAsync(target, source, size, kind, 0)
    machine.wait_for_stream("cudaMemcpy", machine.stream(0))


def cudaMemsetAsync(target: c_word, value: c_int, size: c_word, stream: c_word):
    machine.owner_of(target, size)
    machine.note("fill", "cudaMemsetAsync", stream)
    machine.enqueue(machine.stream(stream), lambda: ctypes.memset(target, value, size))


def cudaMemset(target: c_word, value: c_int, size: c_word):
    cudaMemsetAsync(target, value, size, 0)


def cudaStreamCreateWithFlags(handle: c_word, flags: c_uint):
    machine.streams.append(Stream(machine.device, blocking=not flags & 1))
    _store(handle, machine.register(machine.streams[-1]))


def cudaStreamCreate(handle: c_word):
    cudaStreamCreateWithFlags(handle, 0)


def cudaStreamCreateWithPriority(handle: c_word, flags: c_uint, priority: c_int):
    cudaStreamCreateWithFlags(handle, flags)


def cudaStreamGetFlags(stream: c_word, flags: c_word):
    _store(flags, not machine.stream(stream).blocking, c_uint)


def cudaStreamDestroy(stream: c_word):
    machine.objects.pop(stream).destroyed = True


def cudaStreamSynchronize(stream: c_word):
    machine.wait_for_stream("cudaStreamSynchronize", machine.stream(stream))


def cudaStreamQuery(stream: c_word):
    machine.unsafe_call()
    machine.forbid_capture([machine.stream(stream)])
    if not machine.stream(stream).last.poll():
        raise CudaError("NotReady")


def cudaStreamWaitEvent(stream: c_word, event: c_word, flags: c_uint):
    if not machine.objects[event].captured:  # A graph cannot depend on work outside it.
        machine.forbid_capture([machine.stream(stream)], "StreamCaptureIsolation")
    machine.enqueue(machine.stream(stream), None, machine.objects[event].work)


def cudaEventCreate(handle: c_word):
    _store(handle, machine.register(Event()))


def cudaEventCreateWithFlags(handle: c_word, flags: c_uint):
    cudaEventCreate(handle)


def cudaEventRecord(handle: c_word, stream: c_word):
    event = machine.objects[handle]
    event.captured = machine.stream(stream).capture is not None
    event.work = machine.enqueue(
        machine.stream(stream), lambda: setattr(event, "time", time.perf_counter())
    )


def _work_of(event):
    if machine.objects[event].captured:
        raise CudaError("CapturedEvent", "the event was last recorded in a capture")
    return machine.objects[event].work


def cudaEventQuery(event: c_word):
    machine.unsafe_call()
    if not _work_of(event).poll():
        raise CudaError("NotReady")


def cudaEventSynchronize(event: c_word):
    machine.wait("cudaEventSynchronize", _work_of(event))


def cudaEventElapsedTime(milliseconds: c_word, start: c_word, end: c_word):
    first, last = machine.objects[start], machine.objects[end]
    if not (first.work.done and last.work.done):
        raise CudaError("NotReady")
    _store(milliseconds, 1000 * (last.time - first.time), c_float)


def cudaEventDestroy(handle: c_word):
    del machine.objects[handle]


cudaGraphDestroy = cudaGraphExecDestroy = cuModuleUnload = cudaEventDestroy


def cudaStreamBeginCapture(handle: c_word, mode: c_int):
    if handle <= 1:
        raise CudaError("StreamCaptureUnsupported", "the default stream cannot be captured")
    machine.stream(handle).capture = Capture(mode, threading.get_ident())


def cuThreadExchangeStreamCaptureMode(mode: c_word):
    wanted = c_int.from_address(mode).value
    _store(mode, machine.capture_mode, c_int)
    machine.capture_mode = wanted


def cudaStreamIsCapturing(handle: c_word, status: c_word):
    stream = machine.stream(handle)
    _store(status, 0 if stream.capture is None else 1 + stream.capture.failed, c_int)


def cudaStreamEndCapture(handle: c_word, graph: c_word):
    stream = machine.stream(handle)
    capture, stream.capture = stream.capture, None
    if capture.failed:
        raise CudaError("StreamCaptureInvalidated")
    _store(graph, machine.register(capture.actions))


def cudaGraphInstantiate(executable: c_word, graph: c_word, flags: c_word):
    _store(executable, machine.register(machine.objects[graph]))


def cudaGraphLaunch(executable: c_word, stream: c_word):
    machine.note("graph", "cudaGraphLaunch", stream)
    for action in machine.objects[executable]:
        machine.enqueue(machine.stream(stream), action)


def cuModuleLoadData(module: c_word, image: c_char_p):
    entries = {entry.name: entry for entry in ptx.parse(image.decode())}
    _store(module, machine.register((machine.device, entries)))


def cuModuleGetFunction(function: c_word, module: c_word, name: c_char_p):
    device, entries = machine.objects[module]
    if name.decode() not in entries:
        raise CudaError("SymbolNotFound", f"no kernel named {name.decode()}")
    try:
        _store(function, machine.register((device, Function(entries[name.decode()]))))
    except ptx.UnsupportedPtxError as error:
        raise CudaError("InvalidPtx", f"the emulator does not support {error}") from None


def cuFuncSetAttribute(function: c_word, attribute: c_int, value: c_int):
    if attribute == _MAX_DYNAMIC_SHARED_SIZE:
        machine.objects[function][1].dynamic_shared_limit = value


def cuLaunchKernel(
    handle: c_word,
    grid_x: c_uint,
    grid_y: c_uint,
    grid_z: c_uint,
    block_x: c_uint,
    block_y: c_uint,
    block_z: c_uint,
    shared_bytes: c_uint,
    stream: c_word,
    argument_pointers: c_word,
    extra: c_word,
):
    device, function = machine.objects[handle]
    grid, block = (grid_x, grid_y, grid_z), (block_x, block_y, block_z)
    queue = machine.stream(stream)
    if not device == queue.device == machine.device:
        raise CudaError("InvalidResourceHandle", "the kernel or stream is another device's")
    sizes = zip(grid + block, _GRID_LIMITS + _BLOCK_LIMITS, strict=True)
    if not all(1 <= size <= limit for size, limit in sizes) or math.prod(block) > 1024:
        raise CudaError("InvalidValue", f"grid {grid} or block {block} is past CUDA's limits")
    if shared_bytes > function.dynamic_shared_limit:
        raise CudaError("InvalidValue", "too much dynamic shared memory")
    arguments, schedule = function.copy_arguments(argument_pointers), machine.schedule
    call = machine.note("launch", function.name, stream, math.prod(grid))

    def run():
        ranges = machine.ranges_for(device)
        return function.run(grid, block, shared_bytes, arguments, ranges, schedule)

    machine.enqueue(queue, lambda: machine.run_kernel(call, run))
