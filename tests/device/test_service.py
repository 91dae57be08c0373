"""Behaviour inside a GPU service, asserted from the emulator's record of calls."""

import gc
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpu_percolation as gp
from tests.device.helpers import SHAPE, masked_detector, sizes_of, sizes_within
from tests.emulator.machine import PINNED


@pytest.mark.parametrize("device", [0, 1])
def test_work_stays_on_the_arrays_device_and_the_callers_stream(device, cupy, machine, images):
    detector = masked_detector()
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


def test_host_batches_alternate_between_two_streams(cupy, machine, images, monkeypatch):
    from gpu_percolation._runtime.cuda import chunks

    monkeypatch.setattr(chunks, "MAX_HOST_BYTES", 2 * images[0].nbytes + 8)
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

    with pytest.raises(MemoryError, match="backend='cpu'"):
        sizes_within(cupy, detector, images, images[0].nbytes // 2)
    np.testing.assert_array_equal(
        sizes_within(cupy, detector, images, 2 * images[0].nbytes), sizes_of(images)
    )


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


@pytest.mark.slow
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
    # A table from before the tracing counts as growth when it is first rebuilt, so let that happen.
    before, after = memory_after(400), memory_after(200)
    tracemalloc.stop()
    assert after[0] == before[0] and after[1] - before[1] < 200 * 100


def test_clusters_are_counted_without_cupys_bincount(cupy, images, monkeypatch):
    """Real CuPy gives it a histogram for every block, which the emulator does not show."""
    monkeypatch.delattr(cupy, "bincount")
    frames, detector = cupy.asarray(images[:2]), masked_detector()
    for call in (lambda frames: gp.clusters(frames, 0.5), detector.clusters):
        np.testing.assert_array_equal(call(frames).size.get(), call(images[:2]).size)
    np.testing.assert_array_equal(detector.label(frames).get(), detector.label(images[:2]))
