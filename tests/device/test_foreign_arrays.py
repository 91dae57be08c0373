"""Other libraries' device arrays are read rightly, or refused."""

import numpy as np
import pytest

import gpu_percolation as gp
from tests.device.helpers import (
    SHAPE,
    ThroughArrayInterface,
    ThroughDLPack,
    sizes_of,
    stall,
    without_waiting,
)


@pytest.mark.parametrize("wrapper", [ThroughDLPack, ThroughArrayInterface])
def test_crops_come_in_uncopied_and_in_order(wrapper, cupy, stream, images):
    source, pitched = cupy.asarray(images), cupy.zeros((6, 80, 128), np.float32)
    gp.largest_cluster(cupy.add(source, 0), 0.5).get()  # Compiling would outlast the stall.
    crop, producer = pitched[:, 3:73, 5:95], cupy.cuda.Stream(non_blocking=True)
    stall(producer)
    with producer:
        cupy.add(source, 0, out=crop)
    with without_waiting() as record:
        sizes = gp.largest_cluster(wrapper(crop, producer), 0.5)
    np.testing.assert_array_equal(sizes.get(), sizes_of(images))
    assert not record.of_kind("copy") and len(record.of_kind("launch")) <= 3


def test_negative_strides(cupy, images):
    flipped = ThroughArrayInterface(cupy.asarray(images)[::-1, ::-1, ::-2])
    expected = gp.label(images[::-1, ::-1, ::-2], 0.5, backend="numpy")
    np.testing.assert_array_equal(gp.label(flipped, 0.5).get(), expected)


@pytest.mark.parametrize("view", [np.s_[::2], np.s_[:5:-1], np.s_[3]])
def test_thresholds_with_any_stride(view, cupy, images):
    thresholds = np.linspace(0, 1, 12)
    sizes = gp.largest_cluster(cupy.asarray(images), cupy.asarray(thresholds)[view])
    np.testing.assert_array_equal(sizes.get(), sizes_of(images, thresholds[view]))


@pytest.mark.parametrize("wrapper", [ThroughDLPack, ThroughArrayInterface])
def test_an_array_on_the_second_gpu(wrapper, cupy, images):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is one GPU")
    thresholds = cupy.asarray(np.linspace(0, 1, 6))
    with cupy.cuda.Device(1):
        frames = wrapper(cupy.asarray(images, blocking=True), cupy.cuda.Stream(non_blocking=True))
    sizes = gp.largest_cluster(frames, thresholds)
    assert sizes.device.id == 1 and cupy.cuda.Device().id == 0
    np.testing.assert_array_equal(sizes.get(), sizes_of(images, np.linspace(0, 1, 6)))


def _big_endian(array):
    return ThroughArrayInterface(array, typestr=">f4", descr=[("", ">f4")])


def _masked(array):
    return ThroughArrayInterface(array, mask=ThroughArrayInterface(array > 0))


def _odd_address(array):
    return ThroughArrayInterface(array[:-1], data=(array.data.ptr + 1, False))


def _odd_pitch(array):
    *outer, last = array.strides
    return ThroughArrayInterface(array, strides=(*(step - 2 for step in outer), last))


def _host_address(array):
    host = array.get()
    foreign = ThroughArrayInterface(array, data=(host.ctypes.data, False))
    foreign.array = host
    return foreign


REFUSED = {
    "big-endian": _big_endian,
    "has a mask": _masked,
    "misaligned": _odd_address,
    "misaligned:": _odd_pitch,
    "in no GPU's memory": _host_address,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_kernels_would_misread_is_refused(cause, cupy, images):
    frames = cupy.asarray(images)
    bad, detector = REFUSED[cause](frames), gp.Detector(SHAPE, noise=1.8)
    calls = [detector.detect, detector.clusters, gp.Detector.from_empty, gp.detect]
    calls += [lambda array: gp.label(array, 0.5), lambda array: list(gp.screen([array]))]
    calls += [lambda array: gp.largest_cluster(frames, array)]
    for call in calls:
        with pytest.raises(ValueError, match=cause):
            call(bad)
    np.testing.assert_array_equal(gp.largest_cluster(frames, 0.5).get(), sizes_of(images))


@pytest.mark.parametrize("wrapper", [ThroughDLPack, ThroughArrayInterface])
def test_lists_and_clips(wrapper, cupy, stream):
    clip = cupy.zeros((3, 24, 40), np.uint8)
    with pytest.raises(TypeError, match="join them there"):
        gp.largest_cluster([wrapper(frame, stream) for frame in clip], 1)
    assert len(list(gp.screen(wrapper(clip, stream), empty=wrapper(clip, stream)))) == 3


def test_an_empty_array_has_no_address(cupy):
    nothing = ThroughArrayInterface(cupy.empty((0, *SHAPE), np.float32))
    assert gp.largest_cluster(nothing, 0.5).shape == (0,)
