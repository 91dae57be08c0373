"""The exported files, and the model behind a stand-in for Triton's side of the Python backend."""

import json
import runpy
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import gpu_percolation as gp
from gpu_percolation._cli import main
from gpu_percolation._support.arrays import on_device, to_host
from gpu_percolation._support.misfit import Misfit
from gpu_percolation._triton import model as serving
from gpu_percolation._triton.repository import TYPES
from tests.helpers import ROOT

SHAPE = (40, 48)
IMAGES = np.random.default_rng(0).normal(100, 9, (70, *SHAPE)).astype(np.float32)


class Tensor:
    """Like Triton's, it offers its data only through DLPack."""

    def __init__(self, array):
        self.is_cpu = lambda: not on_device(array)
        self.__dlpack__ = array.__dlpack__
        self.__dlpack_device__ = array.__dlpack_device__


def from_dlpack(name, given):
    if hasattr(given, "__dlpack__"):
        return given
    return np.from_dlpack(SimpleNamespace(__dlpack__=lambda **options: given))


TRITON = SimpleNamespace(
    Tensor=SimpleNamespace(from_dlpack=from_dlpack),
    InferenceResponse=lambda output_tensors, error=None: error or output_tensors,
    TritonError=str,
    Logger=SimpleNamespace(log_warn=print),
    get_input_tensor_by_name=lambda request, name: Tensor(request),
)


def export(folder, detector, *options):
    detector.save(folder / "saved.npz")
    return main(["export-triton", str(folder / "saved.npz"), str(folder / "models"), *options])


def loaded(folder, dtype="float32", kind="CPU", device=0):
    model = runpy.run_path(f"{folder}/models/detector/1/model.py")["TritonPythonModel"]()
    config = {"max_batch_size": 4, "input": [{"name": "images", "data_type": TYPES[dtype]}]}
    arguments = {"model_config": json.dumps(config), "model_name": "detector", "model_version": "1"}
    arguments |= {"model_instance_kind": kind, "model_instance_device_id": str(device)}
    model.initialize(arguments | {"model_repository": f"{folder}/models/detector"})
    return model


@pytest.fixture(autouse=True)
def _triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton_python_backend_utils", TRITON)
    monkeypatch.setattr(serving.quirks, "Watchdog", lambda name, file: None)


def test_it_replaces_only_what_it_wrote(tmp_path, capsys):
    detector = gp.Detector(SHAPE, noise=1, trials=200)
    config = tmp_path / "models/detector/config.pbtxt"
    assert export(tmp_path, detector) == 0
    assert (
        export(tmp_path, detector, "--dtype", "uint8", "--device", "gpu", "--max-batch-size", "8")
        == 0
    )
    for text in ("TYPE_UINT8 dims: [40, 48]", "KIND_GPU", "max_batch_size: 8", "dynamic_batching"):
        assert text in config.read_text()
    config.write_text("mine")
    (tmp_path / "models/other").mkdir()
    (tmp_path / "models/other/model.onnx").touch()
    for options, message in {
        (): "has changed",
        ("--name", "other"): "did not write",
        ("--name", "../x"): "must be",
    }.items():
        assert export(tmp_path, detector, *options) == 2 and message in capsys.readouterr().err
    assert config.read_text() == "mine" and len(list((tmp_path / "models/other").iterdir())) == 1


def test_a_request_that_breaks_the_batch_fails_alone(tmp_path, monkeypatch):
    export(tmp_path, gp.Detector(SHAPE, noise=9, background_level=100, trials=200))
    model, judge = loaded(tmp_path), gp.Detector._judge

    def failing(detector, images):
        if np.isinf(images).any():
            raise MemoryError("too much")
        return judge(detector, images)

    monkeypatch.setattr(gp.Detector, "_judge", failing)
    good, wrong, breaking, other = model.execute(
        [IMAGES[:2], IMAGES[:1, 1:], IMAGES[:1] * np.inf, IMAGES[2:3]]
    )
    assert "send float32 of shape (N, 40, 48)" in wrong and breaking == "too much"
    assert (
        np.concatenate([good[1], other[1]])[:, 0].tolist()
        == model.detector.detect(IMAGES[:3]).size.tolist()
    )


def test_device_tensors_stay_on_the_device(tmp_path, cupy, machine):
    detector = gp.Detector(SHAPE, noise=9, background_level=100, trials=200, backend="cpu")
    export(tmp_path, detector)
    model = loaded(tmp_path, kind="GPU", device=1)
    with cupy.cuda.Device(1):
        requests = [cupy.asarray(IMAGES[:2]), cupy.asarray(IMAGES[2:3])]
    with machine.recording() as record:
        answers = model.execute(requests)
    assert record.bytes_copied() == 0 and {call.device for call in record.of_kind("launch")} == {1}
    assert [call.name for call in record.of_kind("launch")].count("measure_tiles") == 1
    answers += model.execute([IMAGES[3:4], requests[1]])
    assert all(on_device(array) for answer in answers for array in answer)
    p_values = np.concatenate([to_host(answer[2]) for answer in answers])[:, 0]
    np.testing.assert_array_equal(p_values, detector.detect(IMAGES[[0, 1, 2, 3, 2]]).p_value)


# In a new process, so that nothing is compiled or loaded yet.
NO_WAITING = """
import sys, numpy as np
from numba.core import event
from gpu_percolation._calibration import simulation
from tests.triton.test_model import IMAGES, TRITON, loaded
sys.modules["triton_python_backend_utils"] = TRITON
folder, dtype = sys.argv[1:]
model = loaded(folder, dtype)
simulation.simulate = None
images = IMAGES[:7].copy()
images[0] = np.nan if dtype == "float32" else 0
images[1, 5:9, 7:30] = images[0, 0, 0]
images[2] = images[2] // 30
images[3] += 30 * np.sin(np.arange(40))[:, None]
images[4] = (images[4] + np.roll(images[4], 1, 0) + np.roll(images[4], 1, 1)) / 3
images[5, 10:13, 10:13] = 250
with event.install_recorder("numba:compiler_lock") as recorder:
    for requests in ([images], list(images[:, None]), *([one] for one in images[:, None])):
        answers = model.execute([one.astype(dtype) for one in requests])
        assert all(isinstance(one, list) for one in answers)
model.finalize()
assert not recorder.buffer
"""
KINDS = {
    "default": (lambda: gp.Detector(SHAPE, trials=200), "uint8"),
    "flattened": (lambda: gp.Detector(SHAPE, flatten=True, multiscale=True, trials=200), "float32"),
    "adaptive": (lambda: gp.Detector(SHAPE, adaptive=True), "float32"),
    "from empty": (lambda: gp.Detector.from_empty(IMAGES.astype(np.uint8)), "uint8"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_no_request_waits_for_a_compilation_or_a_simulation(kind, tmp_path):
    make, dtype = KINDS[kind]
    export(tmp_path, make())
    subprocess.run([sys.executable, "-c", NO_WAITING, tmp_path, dtype], cwd=ROOT, check=True)


def test_a_warning_is_logged_again_after_a_minute_with_its_count(monkeypatch):
    lines, now = [], [0]
    monkeypatch.setattr(serving, "time", SimpleNamespace(monotonic=lambda: now[0]))
    log = serving.WarningLog(lines.append)
    for now[0] in (0, 1, 59, 61):
        log.add([Misfit(0, f"it is {now[0]} times as wide")])
    assert lines == [
        "it is 0 times as wide",
        "it is 61 times as wide (and 2 times since it was last logged)",
    ]
