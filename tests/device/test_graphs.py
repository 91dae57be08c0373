"""CUDA graphs: capture is allowed in every mode, and the results own all that a replay touches."""

import gc
import threading

import numpy as np
import pytest

import gpu_percolation as gp
from tests import emulator
from tests.device.helpers import (
    ThroughArrayInterface,
    ThroughDLPack,
    masked_detector,
    overwrite_free_memory,
    sizes_of,
    stall,
)
from tests.emulator.streams import GLOBAL, RELAXED, THREAD_LOCAL


def captured(stream, call, mode=GLOBAL):
    """Return the graph of a call, and the call's result. The global mode is PyTorch's default."""
    with stream:
        stream.begin_capture(mode)
        result = call()
        return stream.end_capture(), result


@pytest.mark.parametrize("mode", [GLOBAL, THREAD_LOCAL, RELAXED])
def test_a_graph_replays_on_new_frames(mode, cupy, stream, images):
    detector, frames = masked_detector(), cupy.zeros(images.shape, np.float32)
    thresholds = cupy.asarray(np.linspace(0, 1, 6))

    def calls():
        return (
            detector.detect(frames).p_value,
            gp.largest_cluster(frames, thresholds),
            gp.label(frames, 0.5),
        )

    detector.warm_up(frames)
    calls()  # compiles
    graph, (p_value, sizes, labels) = captured(stream, calls, mode)
    bystanders = overwrite_free_memory(cupy, stream)
    for batch in (images, images[::-1].copy()):
        frames.set(batch)
        graph.launch()
        np.testing.assert_array_equal(p_value.get(), detector.detect(batch).p_value)
        np.testing.assert_array_equal(sizes.get(), sizes_of(batch, thresholds.get()))
        np.testing.assert_array_equal(labels.get(), gp.label(batch, 0.5, backend="numpy"))
    assert all((array.get() == 0x7F).all() for array in bystanders)


@pytest.mark.parametrize("field", ["detected", "size", "p_value"])
def test_any_field_of_the_result_keeps_the_graph_valid(field, cupy, stream, images):
    detector, frames = masked_detector(), cupy.asarray(images)
    expected = getattr(detector.detect(images), field)
    detector.warm_up(frames)
    stream.begin_capture(GLOBAL)
    result = getattr(detector.detect(frames), field)
    graph = stream.end_capture()
    del detector, frames
    gc.collect()
    _taken = overwrite_free_memory(cupy, stream)
    graph.launch()
    np.testing.assert_array_equal(result.get(), expected)


@pytest.mark.parametrize("function", [gp.largest_cluster, gp.label])
def test_the_result_owns_the_images_the_mask_and_the_thresholds(function, cupy, stream, images):
    host = {"images": images, "threshold": np.linspace(0, 1, 6), "exclude": images[0] < -2}
    inputs = {name: cupy.asarray(array) for name, array in host.items()}
    function(**inputs).get()
    graph, result = captured(stream, lambda: function(**inputs))
    inputs.clear()
    _taken = overwrite_free_memory(cupy, stream)
    graph.launch()
    np.testing.assert_array_equal(result.get(), function(**host, backend="numpy"))


@pytest.mark.parametrize("on_its_own_stream", [False, True])
def test_capture_allocates_nothing_after_warm_up(on_its_own_stream, cupy, stream, images):
    detector, frames = masked_detector(), cupy.asarray(images)
    detector.warm_up(frames)
    cupy.get_default_memory_pool().free_all_blocks()
    capturing = cupy.cuda.Stream(non_blocking=True) if on_its_own_stream else stream
    before = cupy.get_default_memory_pool().total_bytes()
    with emulator.machine.recording() as record:
        graph, result = captured(capturing, lambda: detector.detect(frames))
    assert not record.of_kind("allocation")
    assert cupy.get_default_memory_pool().total_bytes() == before  # A real GPU keeps no record.
    graph.launch()
    np.testing.assert_array_equal(result.p_value.get(), detector.detect(images).p_value)


def test_two_graphs_of_one_detector_share_no_memory(cupy, stream, images):
    detector, halves = masked_detector(), [cupy.asarray(images[:3]), cupy.asarray(images[3:])]
    detector.warm_up(halves[0])
    first, second = (captured(stream, lambda h=half: detector.detect(h)) for half in halves)
    first[0].launch()
    second[0].launch()
    sizes = np.concatenate([first[1].size.get(), second[1].size.get()])
    np.testing.assert_array_equal(sizes, detector.detect(images).size)


def test_held_inputs_do_not_spoil_a_capture(cupy, stream, images):
    """Looking at their events is forbidden in the global mode, even from another thread."""
    detector, frames = masked_detector(), cupy.asarray(images, blocking=True)
    detector.warm_up(frames)
    with cupy.cuda.Stream(non_blocking=True) as other:
        stall(other)
        sizes = gp.largest_cluster(ThroughArrayInterface(frames), 0.5)

    def call():
        collector = threading.Thread(target=gc.collect)
        collector.start()
        collector.join()
        return detector.detect(ThroughArrayInterface(frames))

    graph, result = captured(stream, call)
    graph.launch()
    np.testing.assert_array_equal(result.size.get(), detector.detect(images).size)
    np.testing.assert_array_equal(sizes.get(other), sizes_of(images))


@pytest.mark.parametrize("wrapper", [ThroughDLPack, ThroughArrayInterface])
def test_an_array_of_another_stream_can_be_captured(wrapper, cupy, stream, images):
    detector, frames = masked_detector(), cupy.asarray(images, blocking=True)
    detector.warm_up(frames)
    foreign = wrapper(frames, cupy.cuda.Stream(non_blocking=True))
    graph, result = captured(stream, lambda: detector.detect(foreign))
    graph.launch()
    np.testing.assert_array_equal(result.size.get(), detector.detect(images).size)


CANNOT_BE_CAPTURED = {
    "the model check": lambda frames: masked_detector(check=True).detect(frames),
    "no warm-up": lambda frames: masked_detector().detect(frames),
    "clusters": lambda frames: gp.clusters(frames, 0.5),
    "outlines": lambda frames: gp.Detector(frames.shape[1:], noise=1.8).label(frames),
}


@pytest.mark.parametrize("name", CANNOT_BE_CAPTURED)
def test_a_call_that_must_wait_says_what_can_be_captured(name, cupy, stream, images):
    frames = cupy.asarray(images[:1])
    CANNOT_BE_CAPTURED[name](frames)
    stream.begin_capture(GLOBAL)
    with pytest.raises(RuntimeError) as raised:
        CANNOT_BE_CAPTURED[name](frames)
    try:
        stream.end_capture()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        assert "Invalidated" in str(error)
    assert "Call warm_up first" in raised.value.__notes__[0]
    np.testing.assert_array_equal(gp.largest_cluster(frames, 0.5).get(), sizes_of(images[:1]))
