"""Screening on a device: the same rows as on the CPU, for little work."""

import numpy as np

import gpu_percolation as gp
from tests.video.scenes import camera, view, with_object

VIEW = view(2, (56, 72))
EMPTY = np.array(list(camera([VIEW] * 25, seed=1)))


def test_cuda_and_the_cpu_decide_alike(cupy):
    """A visitor leaves a ghost, a small thing flies by, and a faint square stands in the noise."""
    images = [with_object(VIEW, 9, 5, (20, 14))] * 25 + [VIEW] * 4
    images += [with_object(VIEW, 3 * t, 40, (4, 4), 250) for t in range(8)]
    frames = list(camera(images))
    expected = list(gp.screen(iter(frames), backend="cpu", fps=4, pictures=True))
    assert [row.detected for row in expected[25:]] == [True] * 2 + [False] * 7 + [True] * 3
    rows = list(gp.screen(map(cupy.asarray, frames), fps=4, pictures=True))
    assert rows == expected
    np.testing.assert_array_equal(rows[-1].found, expected[-1].found)


def test_an_ordinary_frame_costs_little(cupy, machine):
    frames = list(camera([VIEW] * 4 + [VIEW + 2 * gp.square(VIEW.shape, 30)] * 2))
    screener = gp.Screener(empty=EMPTY, backend="cuda")
    rows = [screener.push(frames[0])]  # from the host
    for frame in map(cupy.asarray, frames[1:]):
        cupy.cuda.Device().synchronize()
        with machine.recording() as record:
            rows.append(screener.push(frame))
        if not rows[-1].detected:
            assert len(record.of_kind("launch")) <= 16
            assert len(record.of_kind("synchronisation")) == 1
            assert record.bytes_copied() <= 2048
    assert rows == list(gp.screen(frames, empty=EMPTY, backend="cpu"))
    assert [(row.promise, row.detected) for row in rows[3:5]] == [("alpha", False), ("alpha", True)]
