"""The real Triton server, asked over HTTP and gRPC. `make test-triton` runs these."""

import contextlib
import os
import re
import shutil
import signal
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from tritonclient.utils import InferenceServerException

import gpu_percolation as gp
from gpu_percolation._cli import main
from tests.helpers import ROOT
from tests.triton.server import infer, serving

SHAPE = (64, 80)
IMAGES = np.random.default_rng(0).normal(100, 9, (48, *SHAPE)).astype(np.float32)
IMAGES[::3] += 20 * gp.square(SHAPE, 16)
MODELS = {"exact": ({"trials": 1000}, "float32"), "real": ({"adaptive": True}, "uint8")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("triton")
    for name, (options, dtype) in MODELS.items():
        gp.Detector(SHAPE, **options).save(folder / name)
        line = [folder / name, folder / "models", "--name", name, "--dtype", dtype]
        assert main(["export-triton", *map(str, line)]) == 0
    return folder


@pytest.fixture(scope="module")
def server(folder):
    with serving(folder / "models", folder) as server:
        yield server


def assert_the_librarys(answer, detector, images):
    with warnings.catch_warnings(action="ignore"):
        expected = gp.Detector.load(detector, backend="cpu").detect(images)
    for found, wanted in zip(
        answer, (expected.detected, expected.size, expected.p_value), strict=True
    ):
        np.testing.assert_array_equal(found, wanted, strict=True)


@pytest.mark.parametrize("protocol", ["http", "grpc"])
@pytest.mark.parametrize("model", MODELS)
def test_answers_equal_the_librarys(server, folder, model, protocol):
    images = IMAGES.astype(MODELS[model][1])
    with server.client(protocol) as client:
        answer = infer(client, model, images)
    assert answer[0][::3].all() and not answer[0].all()
    assert_the_librarys(answer, folder / model, images)


def test_the_manuals_client_gates_another_model(server):
    page = (ROOT / "docs/pipelines.md").read_text()
    (code,) = (one for one in re.findall(r"```python\n(.*?)```", page, re.S) if "triton" in one)
    for old, new in {"8001": server.ports["grpc"], "gate": "real", "classifier": "real"}.items():
        code = code.replace(old, str(new))
    exec(code, names := {})
    assert names["detected"][5] and names["answer"].as_numpy("detected").all()


def counts(server):
    with server.client("grpc") as client:
        (statistics,) = client.get_inference_statistics("exact").model_stats
    return np.array([statistics.inference_count, statistics.execution_count])


def test_sixteen_clients_are_batched_and_a_bad_request_harms_no_other(server, folder):
    def ask(number):
        images = IMAGES.copy()
        images[:, :, : 80 * (number == 0) + 9 * (number == 1)] = np.nan
        with server.client("grpc" if number % 2 else "http") as client:
            answers = []
            for image in images[:, None]:
                if number in (2, 3):
                    with pytest.raises(InferenceServerException, match="shape"):
                        infer(client, "exact", image[:, 1:])
                answers.append(infer(client, "exact", image))
        return np.array(images), [np.concatenate(column) for column in zip(*answers, strict=True)]

    before = counts(server)
    with ThreadPoolExecutor(16) as pool:
        for images, answer in list(pool.map(ask, range(16))):
            assert_the_librarys(answer, folder / "exact", images)
    images, batches = counts(server) - before
    assert images == 16 * len(IMAGES) and images / batches > 2


def test_warnings_reach_the_log_at_a_bounded_rate(server):
    with server.client("grpc") as client:
        for image in ndimage.gaussian_filter(IMAGES, (0, 1, 1)):
            infer(client, "exact", image[None])
    assert server.log.read_text().count("exact: neighbouring pixels are correlated") == 1


def stubs(server, model):
    tasks = Path(f"/proc/{server.process.pid}/task").iterdir()
    children = [int(child) for task in tasks for child in (task / "children").read_text().split()]
    return [
        one
        for one in children
        if f"/{model}/".encode() in Path(f"/proc/{one}/cmdline").read_bytes()
    ]


def test_the_model_comes_back_after_its_process_is_killed(folder, tmp_path):
    shutil.copytree(folder / "models/exact", tmp_path / "models/exact")
    polling = "--model-control-mode", "poll", "--repository-poll-secs", "1"
    # Triton never finishes unloading a dead process, so do not wait for it at the end.
    with (
        serving(tmp_path / "models", tmp_path, *polling, "--exit-timeout-secs", "1") as server,
        server.client("grpc") as client,
    ):
        for _ in range(2):
            (stub,) = stubs(server, "exact")
            os.kill(stub, signal.SIGKILL)
            deadline, answer = time.monotonic() + 120, None
            while answer is None and time.monotonic() < deadline:
                with contextlib.suppress(InferenceServerException):
                    answer = infer(client, "exact", IMAGES)
            assert_the_librarys(answer, folder / "exact", IMAGES)
    assert server.log.read_text().count("exact: the model's process died") == 2


def test_sigterm_ends_it_cleanly(server):
    children = stubs(server, "exact") + stubs(server, "real")
    server.process.terminate()
    assert server.process.wait(60) == 0
    assert len(children) == 2 and not any(Path(f"/proc/{child}").exists() for child in children)
    log = server.log.read_text()
    assert "Traceback" not in log and "died" not in log
