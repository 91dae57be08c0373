"""Memory outlives the kernels that read it, however early its owner lets go."""

import gc
import threading
import weakref

import numpy as np
import pytest

import gpu_percolation as gp
from tests.device.helpers import (
    SHAPE,
    ThroughArrayInterface,
    ThroughDLPack,
    masked_detector,
    overwrite_free_memory,
    sizes_of,
    stall,
    without_waiting,
)


def through_cupy(array, stream):
    """The caller has already turned another library's array into CuPy's."""
    import cupy

    return cupy.from_dlpack(ThroughDLPack(array, stream))


@pytest.fixture(params=[ThroughDLPack, ThroughArrayInterface, through_cupy])
def wrapper(request):
    return request.param


@pytest.fixture
def producer(cupy):
    return cupy.cuda.Stream(non_blocking=True)


@pytest.fixture
def temporary(cupy, wrapper, producer):
    """Turns a host array into another library's, which nobody else holds."""

    def make(host):
        with producer:
            array = cupy.empty(host.shape, host.dtype)
            array.data.copy_from_host_async(host.ctypes.data, host.nbytes, producer)
        return wrapper(array, producer)

    return make


MASK = np.random.default_rng(1).random(SHAPE) < 0.2
THRESHOLDS = np.linspace(0, 1, 6)
# Each takes the images, a function that places an array, and a detector.
QUEUED_CALLS = {
    "largest_cluster": lambda images, put, _: gp.largest_cluster(put(images), 0.5),
    "label": lambda images, put, _: gp.label(put(images), 0.5),
    "mask": lambda images, put, _: gp.largest_cluster(put(images), 0.5, exclude=put(MASK)),
    "thresholds": lambda images, put, _: gp.largest_cluster(put(images), put(THRESHOLDS)),
    "detect": lambda images, put, detector: detector.detect(put(images)).p_value,
}
WAITING_CALLS = {
    "clusters": lambda images, put: gp.clusters(put(images[:2]), 0.5, min_size=9).centroid,
    "unknown noise": lambda images, put: gp.detect(put(images[:2]), check=False).size,
    "objects": lambda images, put: masked_detector().label(put(images[:2])),
    "table of objects": lambda images, put: masked_detector().clusters(put(images[:2])).mass,
}


@pytest.mark.parametrize("name", QUEUED_CALLS)
def test_a_temporary_is_held_without_waiting(name, cupy, stream, producer, temporary, images):
    call, detector = QUEUED_CALLS[name], masked_detector()
    call(images, cupy.asarray, detector).get()  # Compiling would outlast the stall.
    stall(stream)
    with without_waiting():
        result = call(images, temporary, detector)
    gc.collect()
    _taken = overwrite_free_memory(cupy, producer)
    np.testing.assert_array_equal(result.get(), call(images, np.asarray, detector))


@pytest.mark.parametrize("name", WAITING_CALLS)
def test_a_temporary_is_held_past_a_calls_last_wait(
    name, cupy, stream, producer, temporary, images
):
    call = WAITING_CALLS[name]
    result = call(images, temporary)
    _taken = overwrite_free_memory(cupy, producer)
    np.testing.assert_allclose(result.get(), call(images, np.asarray), rtol=1e-9)


@pytest.mark.parametrize("release", [gc.collect, lambda: gp.largest_cluster([[1]], 1)])
def test_the_owner_is_let_go_once_the_work_is_done(release, cupy, stream, producer, images):
    owner = ThroughArrayInterface(cupy.asarray(images, blocking=True), producer)
    alive = weakref.ref(owner)
    stall(stream)
    sizes = gp.largest_cluster(owner, 0.5)
    del owner
    np.testing.assert_array_equal(sizes.get(), sizes_of(images))
    release()
    assert alive() is None


def test_a_dropped_detectors_tables_outlive_its_work_on_another_stream(
    cupy, stream, producer, images
):
    detector, frames = masked_detector(), cupy.asarray(images, blocking=True)
    expected = detector.detect(images).p_value
    with producer:
        detector.detect(frames).size.get()  # The tables are now memory of this stream.
    stall(stream)
    result = detector.detect(frames)
    del detector
    gc.collect()
    _taken = overwrite_free_memory(cupy, producer)
    np.testing.assert_array_equal(result.p_value.get(), expected)


def test_tables_are_complete_before_another_stream_reads_them(cupy, stream, producer, images):
    detector, frames = masked_detector(), cupy.asarray(images, blocking=True)
    masked_detector().warm_up(frames)
    stall(producer)
    with producer:
        first = detector.detect(frames)
    second = detector.detect(frames).p_value.get()
    np.testing.assert_array_equal(second, detector.detect(images).p_value)
    np.testing.assert_array_equal(first.p_value.get(producer), second)


@pytest.fixture
def clip(rng):
    """A scene in which a bright square comes and goes."""
    frames = rng.integers(100, 104, (52, 24, 40), np.uint8)
    frames[36::2, 4:20, 8:32] = 250
    return frames


def verdicts(rows):
    return [(row.detected, row.size) for row in rows]


def test_screen_is_done_with_a_frame_when_it_asks_for_the_next(cupy, stream, producer, clip):
    def decoder():
        buffer = cupy.empty(clip.shape[1:], np.uint8)
        for frame in clip:
            assert stream.done
            buffer.set(frame, producer)
            producer.synchronize()
            yield ThroughArrayInterface(buffer, producer)

    expected = verdicts(gp.screen(clip, backend="numpy"))
    assert verdicts(gp.screen(decoder())) == expected and expected[36] == (True, 16 * 24)


def test_live_frames_are_copied_before_their_buffer_is_reused(cupy, stream, producer, clip):
    judged = threading.Semaphore(1)

    def camera():
        buffer = cupy.empty(clip.shape[1:], np.uint8)
        for frame in clip:
            buffer.set(frame, producer)
            producer.synchronize()
            assert judged.acquire(timeout=60)  # In step with the reader, so no frame is dropped.
            yield buffer

    rows = []
    for row in gp.screen(camera(), live=True):
        rows.append(row)
        judged.release()
    assert verdicts(rows) == verdicts(gp.screen(clip, backend="numpy"))
