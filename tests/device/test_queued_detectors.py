"""Every detector is queued on the stream, can be captured, and leaves its data there."""

import functools
import gc

import numpy as np
import pytest

import gpu_percolation as gp
from tests import emulator
from tests.device.helpers import SHAPE, overwrite_free_memory, sizes_within, stall, without_waiting
from tests.device.test_graphs import captured

MASK = np.eye(*SHAPE, dtype=bool)
KINDS = {
    "default": {},
    "either, with a mask": {"polarity": "either", "exclude": MASK},
    "fixed threshold": {"threshold": 101},
    "multiscale": {"multiscale": True, "exclude": MASK},
    "flatten": {"flatten": True},
    "adaptive": {"adaptive": True},
    "from_empty": None,
    "known noise": {"noise": 3, "background_level": 100, "threshold": 101.5, "exclude": MASK},
}
kinds = pytest.mark.parametrize("kind", KINDS)


def noise(count, dtype, shape=SHAPE, seed=0):
    values = np.random.default_rng(seed).normal(100, 3, (count, *shape))
    return (values.round() if dtype == np.uint8 else values).astype(dtype)


def detector_of(kind, **options):
    if KINDS[kind] is None:
        return gp.Detector.from_empty(noise(40, np.uint8, seed=1), **options)
    return gp.Detector(SHAPE, trials=400, **KINDS[kind], **options)


@pytest.fixture
def frames():
    frames = noise(2, np.uint8)
    frames[1, 20:50, 30:60] += 5
    return frames


@kinds
def test_queued_and_captured(kind, cupy, stream, frames):
    detector, buffer = detector_of(kind, check=False), cupy.zeros(frames.shape, np.uint8)
    expected = detector.detect(frames)
    assert expected.detected[1]
    detector.warm_up(buffer)
    on_device = cupy.asarray(frames, blocking=True)
    stall(stream)
    with without_waiting() as record:
        queued = detector.detect(on_device)
    assert not record.bytes_copied()
    with emulator.machine.recording() as record:
        graph, replayed = captured(stream, functools.partial(detector.detect, buffer))
    assert not record.of_kind("allocation")
    del detector
    gc.collect()
    _taken = overwrite_free_memory(cupy, stream)
    buffer.set(frames)
    graph.launch()
    for result in (queued, replayed):
        np.testing.assert_array_equal(result.size.get(), expected.size)
        rounding = 0.02 if kind == "adaptive" else 0
        np.testing.assert_allclose(np.log(result.p_value.get()), np.log(expected.p_value), rounding)


@kinds
def test_the_check_adds_one_wait_and_says_what_the_host_says(kind, cupy, machine, frames):
    frames[1, :, :20] = 0
    frames[1, :, 20:] += np.arange(70, dtype=np.uint8) // 8
    if kind == "adaptive":  # It copes with those, but not with an image that is mostly gap.
        frames[0, 25:] = frames[0, :, 60:] = 0
    detector, on_device = detector_of(kind, check=True), cupy.asarray(frames)
    detector.warm_up(on_device)
    with machine.recording() as record:
        misfits = detector._judge(on_device)[1]
    assert misfits and misfits == detector._judge(frames)[1]
    assert len(record.of_kind("synchronisation")) == 1 and record.bytes_copied() <= 2 * 1024


@kinds
def test_host_input_goes_up_once(kind, machine, frames, tmp_path):
    detector_of(kind).save(tmp_path / "detector")
    detector = gp.Detector.load(tmp_path / "detector", backend="cuda")
    detector.warm_up(frames)
    with machine.recording() as record:
        result = detector._judge(frames)[0]
    assert frames.nbytes <= record.bytes_copied() <= frames.nbytes + 1024
    np.testing.assert_array_equal(result.size, detector_of(kind, check=False).detect(frames).size)


@pytest.mark.parametrize("kind", ["either, with a mask", "multiscale", "flatten"])
def test_outlines_are_the_hosts(kind, cupy, frames):
    detector = detector_of(kind, check=False)
    labels = detector.label(frames)
    assert labels.any()
    np.testing.assert_array_equal(detector.label(cupy.asarray(frames)).get(), labels)


def test_a_batch_is_halved_until_it_fits(cupy):
    detector, images = (
        gp.Detector(SHAPE, trials=200, flatten=True, backend="cuda", check=False),
        noise(6, np.float32),
    )
    expected = detector.detect(images).size

    with pytest.raises(MemoryError, match="backend='cpu'"):
        sizes_within(cupy, detector, images, images[0].nbytes)
    np.testing.assert_array_equal(
        sizes_within(cupy, detector, images, 16 * images[0].nbytes), expected
    )


# For a call and a dtype: the most launches, waits, and instructions a pixel.
BUDGETS = [
    ({}, np.uint8, 8, 0, 60),
    ({}, np.float32, 12, 0, 100),
    ({"multiscale": True}, np.float32, 20, 0, 400),
    ({"flatten": True}, np.uint8, 20, 0, 400),
    ({"adaptive": True}, np.float32, 27, 0, 1700),  # At this size, most of it is the fits.
    (None, np.float32, 12, 1, 200),
]


@pytest.mark.parametrize(("options", "dtype", "launches", "waits", "instructions"), BUDGETS)
def test_counted_work(options, dtype, launches, waits, instructions, cupy, machine):
    image = cupy.asarray(noise(1, dtype, (384, 384)))
    call = functools.partial(gp.clusters, threshold=101)
    if options is not None:
        call = gp.Detector(image.shape[1:], trials=120, alpha=0.1, check=False, **options).detect
    call(image[:, :70] if options is None else image)
    with machine.recording() as record:
        call(image)
    cupy.cuda.Device().synchronize()
    assert len(record.of_kind("launch")) <= launches
    assert len(record.of_kind("synchronisation")) == waits
    assert record.total("instructions") <= instructions * image.size
