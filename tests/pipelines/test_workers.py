"""Dask arrays, executors and a real cluster of processes on loopback."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import dask.array
import numpy as np
import pytest

import gpu_percolation as gp
from gpu_percolation._calibration import simulation
from gpu_percolation._labelling.lazy import map_images
from gpu_percolation._support import threads
from tests.helpers import cli

SHAPE = (40, 50)


@pytest.fixture
def images(rng):
    return rng.normal(0, 1.8, (3, 4, *SHAPE)) + gp.square(SHAPE, 16)


@pytest.mark.parametrize("chunks", [-1, (1, 3, 40, 50), (2, 1, 7, 20)])
def test_any_chunking(chunks, images, rng):
    lazy, thresholds, mask = (
        dask.array.from_array(images, chunks),
        rng.random((3, 4)),
        rng.random(images.shape) < 0.1,
    )
    for threshold, exclude in (
        (0.5, None),
        (thresholds, mask[0, 0]),
        (dask.array.from_array(thresholds, 2), dask.array.from_array(mask, 9)),
    ):
        sizes = gp.largest_cluster(lazy, threshold, exclude=exclude)
        expected = gp.largest_cluster(
            images, np.asarray(threshold), exclude=None if exclude is None else np.asarray(exclude)
        )
        np.testing.assert_array_equal(sizes.compute(), expected, strict=True)
    assert gp.largest_cluster(lazy[0, 0], 0.5).compute() == gp.largest_cluster(images[0, 0], 0.5)
    np.testing.assert_array_equal(gp.detect(lazy).p_value.compute(), gp.detect(images).p_value)


def test_nothing_runs_until_asked():
    lazy = dask.array.zeros((4, *SHAPE), chunks=1).map_blocks(
        lambda _: 1 / 0, meta=np.empty((0, 0, 0))
    )
    result = gp.detect(lazy, noise=1)
    assert result.detected.shape == (4,) and result.detected.dtype == bool
    with pytest.raises(ZeroDivisionError):
        result.size.compute()


def test_a_cluster_gives_the_local_answers(client, images, tmp_path, capsys):
    lazy = gp.detect(dask.array.from_array(images, (1, 2, -1, 25)), noise=1.8)
    np.testing.assert_array_equal(
        client.compute(lazy.size).result(), gp.detect(images, noise=1.8).size
    )
    for number, stack in enumerate(images):
        np.save(tmp_path / f"{number}.npy", stack)
    for line in (
        ["detect", tmp_path, "none.png", "--sigma", 1.8],
        ["calibrate", "--shape", "40x50", "--p", 0.31],
    ):
        remote = cli(capsys, *line, "--scheduler", client.scheduler.address)
        assert remote == cli(capsys, *line) and remote[1]


def test_a_worker_killed_in_mid_run(client):
    def kill_a_busy_worker():
        while not (busy := [address for address, tasks in client.processing().items() if tasks]):
            time.sleep(0.01)
        os.kill(pids[busy[0]], signal.SIGKILL)

    pids, killer = client.run(os.getpid), threading.Thread(target=kill_a_busy_worker)
    killer.start()
    sizes = gp.calibrate((300, 300), 0.39, trials=20_000, executor=client).sizes
    killer.join()
    np.testing.assert_array_equal(sizes, gp.calibrate((300, 300), 0.39, trials=20_000).sizes)
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != set(pids.values())


def test_worker_processes_take_pickled_detectors(images):
    detector = gp.Detector(SHAPE, noise=1.8)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(
            [r.size for r in pool.map(detector.detect, images)], detector.detect(images).size
        )
        remote = gp.calibrate(SHAPE, 0.4, trials=999, executor=pool)
    np.testing.assert_array_equal(remote.sizes, gp.calibrate(SHAPE, 0.4, trials=999).sizes)


def test_tasks_use_one_thread_each(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setenv("GPU_PERCOLATION_THREADS", "8")
    assert threads.available() == 8
    monkeypatch.setattr(simulation, "_draw", threads.available)
    assert simulation._draw_on_worker() == 1
    in_tasks = map_images(lambda _: [threads.available()], int, dask.array.zeros((1, *SHAPE)))
    assert in_tasks.compute().tolist() == [1]
