"""Dask under faults, with workers that are processes and have several threads."""

import os
import pickle
import signal
import subprocess
import sys
import threading
from pathlib import Path

import dask.array
import distributed
import numpy as np
import pytest
from scipy import ndimage

import gpu_percolation as gp
from gpu_percolation._cli import cluster
from tests.helpers import COMMAND, cli

pytestmark = pytest.mark.slow

SHAPE = (64, 64)
NOISE = np.random.default_rng(1).normal(0, 1, (60, *SHAPE))
BLURRED = ndimage.gaussian_filter(NOISE, (0, 1, 1))
QUICK = "--black-share", 0.39, "--trials", 200
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def write_files(folder, count):
    for number in range(count):
        np.save(folder / f"{number}.npy", (BLURRED if number % 2 else NOISE)[number])


def test_warnings_name_their_own_files(client, tmp_path, capsys):
    write_files(tmp_path, 60)
    remote = cli(capsys, "detect", tmp_path, *QUICK, "--scheduler", client.scheduler.address)
    assert remote == cli(capsys, "detect", tmp_path, *QUICK)
    assert [Path(line.split(": ")[1]).stem for line in remote[2].splitlines()] == [
        *map(str, range(1, 60, 2))
    ]


def test_a_lazy_detect_warns_its_client(client):
    result = gp.Detector(SHAPE, trials=200).detect(dask.array.from_array(BLURRED[:8], (2, -1, -1)))
    with pytest.warns(gp.ModelWarning, match="correlated"):
        client.compute(result.detected).result()


def test_a_mask_is_sent_once_and_few_files_at_a_time(client, tmp_path, capsys, monkeypatch):
    mask = np.random.default_rng(0).random((600, 600)) < 0.01
    np.save(tmp_path / "mask.npy", mask)
    detector = gp.Detector(mask.shape, noise=1, exclude=mask, min_size=50, trials=20)
    detector.save(tmp_path / "saved")
    (tmp_path / "in").mkdir()
    write_files(tmp_path / "in", 60)
    sent, alive, submit = [], [], distributed.Client.submit

    def counting(self, *arguments, **options):
        sent.append(
            len(pickle.dumps([one for one in arguments if not isinstance(one, distributed.Future)]))
        )
        alive.append(len(self.futures))
        return submit(self, *arguments, **options)

    monkeypatch.setattr(distributed.Client, "submit", counting)
    where = "--scheduler", client.scheduler.address
    cli(capsys, "detect", tmp_path / "in", "--detector", tmp_path / "saved", *where)
    assert len(sent) == 61 and sum(sent) < 3 * mask.nbytes and max(alive) <= 4 * 6 + 4
    sent.clear()
    cli(
        capsys,
        "calibrate",
        "--exclude",
        tmp_path / "mask.npy",
        "--p",
        0.1,
        "--trials",
        400,
        "--alpha",
        0.5,
        *where,
    )
    assert len(sent) > 30 and sum(sent) < 2 * mask.nbytes
    lazy = dask.array.zeros((20, 600, 600), chunks=(1, -1, -1))
    for result in (detector.detect(lazy).size, gp.largest_cluster(lazy, 1, exclude=mask)):
        (optimised,) = dask.optimize(result)
        assert (
            sum(len(pickle.dumps(task)) for task in dict(optimised.dask).values()) < 3 * mask.nbytes
        )


def die_on_reading(name):
    from gpu_percolation import _files

    read = _files.read_chunks
    _files.read_chunks = lambda path, select: (
        os._exit(1) if path.endswith(name) else read(path, select)
    )


class Deadly(distributed.WorkerPlugin):
    def setup(self, worker):
        die_on_reading("/3.npy")


def test_a_file_that_kills_its_workers_gets_one_line(tmp_path, capsys):
    write_files(tmp_path, 8)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=4, **LOOPBACK) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        client.register_plugin(Deadly())
        where = "--scheduler", local.scheduler_address
        status, rows, messages = cli(capsys, "detect", tmp_path, *QUICK, "--no-check", *where)
    assert status == 1 and [Path(row["file"]).stem for row in rows] == [*"0124567"]
    errors = [line for line in messages.splitlines() if line.startswith("error")]
    assert len(errors) == 1 and "3.npy: it killed" in errors[0]


def test_a_cluster_without_workers_says_so_and_the_files_go_on(tmp_path, capsys, monkeypatch):
    write_files(tmp_path, 3)
    monkeypatch.setattr(cluster, "_GLANCE", 0.1)
    monkeypatch.setattr(cluster, "_PATIENCE", 1)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as local:
        where = "--scheduler", local.scheduler_address
        status, rows, messages = cli(capsys, "detect", tmp_path, *QUICK, "--no-check", *where)
    assert (status, len(rows), messages.count("has no workers")) == (0, 3, 1)


def test_a_lost_scheduler_gets_one_line_and_the_files_go_on(tmp_path):
    write_files(tmp_path, 3)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as local:
        line = [
            *COMMAND,
            "detect",
            tmp_path,
            *QUICK,
            "--no-check",
            "--scheduler",
            local.scheduler_address,
        ]
        run = subprocess.Popen(
            list(map(str, line)), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        while len(local.scheduler.tasks) < 4 and run.poll() is None:
            threading.Event().wait(0.05)
    rows, messages = run.communicate(timeout=120)
    assert (run.returncode, len(rows.splitlines())) == (0, 4)
    assert len(messages.splitlines()) == 1 and "scheduler was lost" in messages, messages


SCHEDULER = f"""
import distributed
with distributed.LocalCluster(n_workers=0, **{LOOPBACK}) as local:
    print(local.scheduler_address, flush=True)
    input()
"""


def test_a_scheduler_that_falls_silent_counts_as_lost(tmp_path, capsys, monkeypatch):
    write_files(tmp_path, 3)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SCHEDULER], **pipes) as host:
        monkeypatch.setattr(cluster, "_SILENCE", 0.5)
        send = cluster.shared

        def freezing(client, value):
            host.send_signal(signal.SIGSTOP)
            return send(client, value)

        monkeypatch.setattr(cluster, "shared", freezing)
        try:
            where = "--scheduler", host.stdout.readline().strip()
            status, rows, messages = cli(capsys, "detect", tmp_path, *QUICK, "--no-check", *where)
        finally:
            host.kill()
    assert (status, len(rows), messages.count("scheduler was lost")) == (0, 3, 1)


def test_an_address_that_is_no_schedulers(client, tmp_path):
    write_files(tmp_path, 1)
    for address in ("tcp://127.0.0.1:abc", next(iter(client.nthreads()))):
        line = [*COMMAND, "detect", tmp_path, "--scheduler", address]
        run = subprocess.run(line, capture_output=True, text=True)
        assert run.returncode == 1 and run.stderr.count("\n") == 1, run.stderr
        assert "no Dask scheduler answers" in run.stderr
