"""What `backend="auto"` does on a machine with a GPU."""

import functools
import os
import subprocess

import numpy as np
import pytest

import gpu_percolation as gp
from gpu_percolation._labelling import backends
from tests.device.helpers import PYTHON, SHAPE
from tests.helpers import cli
from tests.runtime.test_forms import declared


@pytest.fixture
def loaded(true_auto, monkeypatch):
    """The names of the backends that have been used."""
    monkeypatch.setattr(backends, "CPU_PIXELS", 500)  # The emulator needs small images.
    names = set()
    for function in declared():
        spy = functools.partial(lambda on, name: names.add(name) or on(name), function.on)
        monkeypatch.setattr(function, "on", spy)
    return names


def _from_empty(images, **options):
    empty = np.random.default_rng(0).normal(0, 1.8, (40, 20, 30))
    detector = gp.Detector.from_empty(empty, check=False, **options)
    return detector.detect(images[:, 25:45, 30:60]).p_value


def _screen(images, **options):
    clip = np.full((40, 24, 40), 100, np.uint8)
    clip[38:, 4:20, 8:32] = 250
    return [row.size for row in gp.screen(clip, **options)]


def _detect(**settings):
    def call(images, **options):
        small = images[:2, 15:55, 10:80]
        return gp.Detector(small.shape[1:], **settings, **options).detect(small).p_value

    return call


CALLS = {
    "largest_cluster": lambda images, **options: gp.largest_cluster(images, 0.5, **options),
    "label": lambda images, **options: gp.label(images, 0.5, **options),
    "clusters": lambda images, **options: gp.clusters(images, 0.5, **options).size,
    "calibrate": lambda _, **options: gp.calibrate(SHAPE, 0.3, trials=20, **options).sizes,
    "known noise": _detect(noise=1.8, trials=40, check=False),
    "unknown noise": _detect(trials=40, check=False),
    "flatten": _detect(flatten=True, trials=40, check=False),
    "multiscale": _detect(multiscale=True, alpha=0.5, trials=40, check=False),
    "from_empty": _from_empty,
    "screen": _screen,
}


@pytest.mark.parametrize("name", CALLS)
def test_host_input_goes_to_the_gpu_and_gets_the_cpus_answer(
    name, loaded, images, monkeypatch, tmp_path
):
    monkeypatch.setenv("GPU_PERCOLATION_CACHE", str(tmp_path / "auto"))
    answer = CALLS[name](images)
    assert "cuda" in loaded and isinstance(answer, np.ndarray | list)
    monkeypatch.setenv("GPU_PERCOLATION_CACHE", str(tmp_path / "cpu"))
    np.testing.assert_array_equal(answer, CALLS[name](images, backend="cpu"))


def test_one_small_image_stays_on_the_cpu(true_auto, machine, rng):
    small, larger = rng.random((256, 256), np.float32), rng.random((2, 256, 256), np.float32)
    with machine.recording() as record:
        gp.largest_cluster(small, 0.6)
        assert not record.calls
        gp.largest_cluster(larger, 0.6)
        assert record.of_kind("launch")


def test_the_command(loaded, images, tmp_path, capsys):
    np.save(tmp_path / "frames.npy", images[:2])
    arguments = ["detect", tmp_path / "frames.npy", "--sigma", 1.8, "--trials", 40]
    rows = cli(capsys, *arguments)[1]
    assert "cuda" in loaded and len(rows) == 2
    assert rows == cli(capsys, *arguments, "--backend", "cpu")[1]


_FORKING = """
import multiprocessing, sys
import gpu_percolation as gp
from gpu_percolation._labelling import backends

def work(results):
    results.put((int(gp.largest_cluster([[1, 1, 0]], 1)), backends.resolve("auto")))
    results.put(int(detector.detect([[9.0] * 8] * 8).size) if detector else 64)
    try:
        results.put(int(gp.largest_cluster([[1]], 1, backend="cuda")))
    except gp.BackendUnavailableError as error:
        results.put(str(error))

detector = None
if sys.argv[1] == "ours":
    detector = gp.Detector((8, 8), noise=1.0, trials=100, check=False)
    assert backends.resolve("auto") == "cuda" and detector.detect([[9.0] * 8] * 8).size == 64
elif sys.argv[1] == "another library's":
    import cupy
    cupy.zeros(1).get()
context = multiprocessing.get_context("fork")
results = context.SimpleQueue()
child = context.Process(target=work, args=(results,))
child.start()
child.join()
assert child.exitcode == 0
print(results.get(), results.get(), results.get())
assert gp.largest_cluster([[1, 1, 0]], 1, backend="cuda") == 2
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.parametrize(
    ("cuda_before_the_fork", "expected"),
    [
        ("ours", ["(2, 'cpu') 64", "'spawn'"]),
        ("another library's", ["(2, 'cpu') 64", "'spawn'"]),
        ("none", ["(2, 'cuda') 64 1"]),
    ],
)
def test_a_forked_child(cuda_before_the_fork, expected, cupy, tmp_path):
    (tmp_path / "forking.py").write_text(_FORKING)
    command = [*PYTHON, tmp_path / "forking.py", cuda_before_the_fork]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(text in done.stdout for text in expected), done.stdout
