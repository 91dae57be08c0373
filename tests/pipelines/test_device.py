"""Behaviour inside a GPU service, asserted from the emulator's record of calls."""

import gc
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpu_percolation as gp
from tests.emulator.machine import PINNED
from tests.helpers import unavailable

SHAPE = (70, 90)


@pytest.fixture
def images(rng):
    noise = rng.normal(0, 1.8, (6, *SHAPE)).astype(np.float32)
    noise[::2] += gp.square(SHAPE, 30)
    return noise


@pytest.fixture
def detector():
    return gp.Detector(SHAPE, noise=1.8, exclude=np.eye(*SHAPE, dtype=bool))


def sizes_of(images):
    return gp.largest_cluster(images, 0.5, backend="numpy")


class ThroughDLPack:
    """Another library's array, whose values are still being written on its own stream."""

    def __init__(self, array, stream):
        self.array, self.stream = array, stream

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()

    def __dlpack__(self, **options):
        with self.stream:
            return self.array.__dlpack__(**options)


class ThroughArrayInterface:
    def __init__(self, array, stream):
        self.array = array
        self.__cuda_array_interface__ = array.__cuda_array_interface__ | {"stream": stream.ptr}


@pytest.mark.parametrize("wrapper", [ThroughDLPack, ThroughArrayInterface])
def test_foreign_crops_come_in_uncopied_and_in_order(wrapper, cupy, machine, images):
    source, pitched = cupy.asarray(images), cupy.zeros((6, 80, 128), np.float32)
    cupy.cuda.Device().synchronize()
    crop, producer = pitched[:, 3:73, 5:95], cupy.cuda.Stream(non_blocking=True)
    with producer:
        cupy.add(source, 0, out=crop)
    with cupy.cuda.Stream(non_blocking=True):
        with machine.recording() as record:
            sizes = gp.largest_cluster(wrapper(crop, producer), 0.5)
        np.testing.assert_array_equal(sizes.get(), sizes_of(images))
    assert not record.of_kind("copy") and not record.of_kind("synchronisation")
    assert len(record.of_kind("launch")) == 3


@pytest.mark.parametrize("device", [0, 1])
def test_work_stays_on_the_arrays_device_and_the_callers_stream(
    device, cupy, machine, images, detector
):
    with cupy.cuda.Device(device):
        stream, frames = cupy.cuda.Stream(non_blocking=True), cupy.asarray(images, blocking=True)
        thresholds = cupy.asarray(np.full(6, 0.5), blocking=True)
        stream.use()
    detector.warm_up(frames)
    with machine.recording() as record:
        result, sizes = detector.detect(frames), gp.largest_cluster(frames, thresholds)
    assert not record.of_kind("synchronisation") and not record.of_kind("copy")
    assert {(call.device, call.stream) for call in record.of_kind("launch")} == {
        (device, stream.ptr)
    }
    assert cupy.cuda.Device().id == 0 and result.size.device.id == device
    with cupy.cuda.Device(device):
        np.testing.assert_array_equal(result.p_value.get(), detector.detect(images).p_value)
        np.testing.assert_array_equal(sizes.get(), sizes_of(images))
        cupy.cuda.Stream.null.use()


def test_a_graph_replays_on_new_frames(cupy, images, detector):
    with cupy.cuda.Stream(non_blocking=True) as stream:
        frames = cupy.zeros(images.shape, np.float32)
        detector.warm_up(frames)
        stream.begin_capture()
        result, sizes = detector.detect(frames), gp.largest_cluster(frames, 0.5)
        graph = stream.end_capture()
        # These would be given the graph's scratch memory if that had been freed.
        bystanders = [cupy.ones(2**power, np.uint8) for power in range(8, 16) for _ in range(4)]
        for batch in (images, images[::-1].copy()):
            frames.set(batch)
            graph.launch()
            np.testing.assert_array_equal(sizes.get(), sizes_of(batch))
            np.testing.assert_array_equal(result.p_value.get(), detector.detect(batch).p_value)
        assert all(array.get().all() and array.get().max() == 1 for array in bystanders)


def test_host_batches_alternate_between_two_streams(cupy, machine, images, monkeypatch):
    from gpu_percolation._backends.cuda import chunks

    monkeypatch.setattr(chunks, "MOST_HOST_BYTES", 2 * images[0].nbytes + 8)
    with machine.recording() as record:
        np.testing.assert_array_equal(
            gp.largest_cluster(images, 0.5, backend="cuda"), sizes_of(images)
        )
    first, second, third = (call.stream for call in record.calls if call.name == "measure_tiles")
    assert first == third != second
    assert {call.name for call in record.of_kind("copy")} == {
        "pinned to device",
        "device to pinned",
    }
    assert machine.memory_in_use(PINNED) >= 4 * images[0].nbytes


def test_running_out_of_memory(cupy, images):
    detector = gp.Detector(SHAPE, noise=1.8, backend="cuda", check=False)

    def sizes_within(limit):
        pool = cupy.cuda.MemoryPool()
        pool.set_limit(size=limit)
        with cupy.cuda.using_allocator(pool.malloc):
            return detector.detect(images).size

    with pytest.raises(MemoryError, match="backend='cpu'"):
        sizes_within(images[0].nbytes // 2)
    np.testing.assert_array_equal(sizes_within(2 * images[0].nbytes), sizes_of(images))


@pytest.mark.parametrize("where", ["cpu", "cuda from the host", "cuda"])
def test_eight_threads_share_a_detector(where, images, request):
    cupy = None if where == "cpu" else request.getfixturevalue("cupy")
    detector = gp.Detector(SHAPE, noise=1.8, backend=where.split()[0], check=False)

    def serve(number):
        if where != "cuda":
            return detector.detect(images[number % 6]).size
        with cupy.cuda.Stream(non_blocking=True):
            return detector.detect(cupy.asarray(images[number % 6])).size.get()

    with ThreadPoolExecutor(8) as pool:
        np.testing.assert_array_equal(
            list(pool.map(serve, range(48))), np.tile(sizes_of(images), 8)
        )


def test_memory_is_flat_over_many_calls(cupy, machine, images):
    detector, small = (
        gp.Detector((8, 70), noise=1.8, backend="cuda", check=False),
        images[0, :8, :70],
    )

    def memory_after(calls):
        for _ in range(calls):
            detector.detect(small)
            detector.detect(cupy.asarray(small)).size.get()
        gc.collect()
        # Python's cache of attributes keeps up to 4,096 of the names that CuPy makes for its calls.
        getattr(sys, "_clear_internal_caches", sys._clear_type_cache)()
        # The emulator's own table of handles is as large as earlier tests left it, and is
        # rebuilt now and then. Its entries are counted instead.
        ours = [tracemalloc.Filter(False, "*emulator/machine.py")]
        traces = tracemalloc.take_snapshot().filter_traces(ours).traces
        on_device = machine.memory_in_use(0) + machine.memory_in_use(PINNED)
        return (on_device, len(machine.objects)), sum(trace.size for trace in traces)

    tracemalloc.start()
    before, after = memory_after(20), memory_after(200)
    tracemalloc.stop()
    assert after[0] == before[0] and after[1] - before[1] < 200 * 100


def test_pytorch_tensors(images):
    try:
        import torch
    except ImportError:
        unavailable("PyTorch is not installed")
    tensor = torch.tensor(images, requires_grad=True)
    np.testing.assert_array_equal(
        gp.largest_cluster(tensor.mT, torch.tensor(0.5)), sizes_of(images)
    )
    np.testing.assert_array_equal(gp.detect(tensor, noise=1.8).size, sizes_of(images))
