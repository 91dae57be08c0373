"""Strips, threads and sizes that only the CPU can reach in a test's time."""

import os
import threading
import tracemalloc

import numpy as np
import pytest

import gpu_percolation as gp
from gpu_percolation._labelling.cpu import strips
from gpu_percolation._runtime.cpu.scratch import temporary
from gpu_percolation._support import threads
from tests.labelling.test_agreement import check, connectivities
from tests.shapes import PATTERNS


@connectivities
@pytest.mark.parametrize("thread_count", [1, 2])
@pytest.mark.parametrize("strip_pixels", [1, 900])
def test_clusters_that_cross_many_strips(
    connectivity, thread_count, strip_pixels, monkeypatch, rng
):
    monkeypatch.setattr(strips, "STRIP_PIXELS", strip_pixels)
    monkeypatch.setattr(strips, "MIN_BANDS", 1)
    monkeypatch.setattr(threads, "JOB_PIXELS", 500)
    images = [draw(101, 75) for draw in PATTERNS.values()] + [
        rng.random((101, 75)) < p for p in (0.4, 0.5, 0.6)
    ]
    with gp.thread_limit(thread_count):
        for image in images:
            check(image, 1, image, "cpu", connectivity)
            whole = gp.largest_cluster(image, 1, connectivity=connectivity, backend="numpy")
            assert gp.largest_cluster(
                image, 1, connectivity=connectivity, stop_at=200, backend="cpu"
            ) == min(200, whole)


def test_an_8k_frame(rng):
    image = rng.integers(256, size=(4320, 7680), dtype=np.uint8)
    assert gp.largest_cluster(image, 105, backend="cpu") == gp.largest_cluster(
        image, 105, backend="numpy"
    )


def test_a_batch_past_two_to_the_31_pixels_needs_little_memory(rng):
    image = rng.random((2048, 2048)) < 0.01
    expected = gp.largest_cluster(image, 1, backend="numpy")
    gp.largest_cluster(image, 1, backend="cpu")
    tracemalloc.start()
    sizes = gp.largest_cluster(np.broadcast_to(image, (520, 2048, 2048)), 1, backend="cpu")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (sizes == expected).all()
    assert peak < image.nbytes * threads.available()


def test_limits_on_threads(monkeypatch):
    used = set()
    with gp.thread_limit(1):
        threads.run_all(lambda _: used.add(threading.get_ident()), range(100))
    assert used == {threading.get_ident()}
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    monkeypatch.setenv("GPU_PERCOLATION_THREADS", "64")
    assert threads.available() == 3
    monkeypatch.setenv("GPU_PERCOLATION_THREADS", "2")
    assert threads.available() == 2


def test_a_temporary_is_reused_only_when_no_view_of_it_is_left():
    first = temporary((301, 301), np.float32)
    address, view = first.ctypes.data, first[5:].T[::2]
    del first
    second = temporary((301, 301), np.float32)
    assert not np.shares_memory(second, view)
    del view
    assert temporary((301, 301), np.int32).ctypes.data == address


@pytest.mark.parametrize(
    "threshold", [0, 0.5, -3, True, np.float32(0.1), np.uint8(2), 2**70, np.inf]
)
@pytest.mark.parametrize("dtype", ["?", "u1", "i8", "f2", "f4", ">f4"])
def test_one_small_image_gives_what_a_batch_gives(dtype, threshold, rng):
    image = (rng.normal(size=(40, 90)) * 2).astype("i1" if dtype == "u1" else dtype).astype(dtype)
    for view, options in [(image, {}), (image[::-2, 3:], {"polarity": "dark", "stop_at": 30})]:
        expected = gp.largest_cluster(view[None], threshold, backend="numpy", **options)[0]
        np.testing.assert_array_equal(
            gp.largest_cluster(view, threshold, **options), expected, strict=True
        )
