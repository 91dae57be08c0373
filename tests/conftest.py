"""Fixtures for all tests. CUDA runs on a real GPU where there is one, and else on the emulator."""

import ctypes
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from gpu_percolation._labelling import backends
from tests import emulator
from tests.emulator.launch import ORDERS
from tests.helpers import unavailable

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def _has_real_gpu():
    try:
        return ctypes.CDLL("libcuda.so.1").cuInit(0) == 0
    except (OSError, AttributeError):  # The second is the emulator's driver.
        return False


REAL_GPU = _has_real_gpu()
_NO_EMULATOR = None if REAL_GPU else emulator.missing_requirement()
if not REAL_GPU and not _NO_EMULATOR:
    emulator.install()  # Now, because collecting the tests imports Dask, which imports CuPy.
_resolve = backends.resolve


def pytest_configure():
    """A shell starts background jobs with Ctrl-C ignored, and a test's child would inherit that."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--large", action="store_true", help="test at sizes that need a real GPU")
    parser.addoption("--unpooled", action="store_true", help="give each array its own allocation")


def pytest_itemcollected(item):
    """Mark the tests that run CUDA, and those of them that only the emulator can run."""
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else []
    by_name = any(isinstance(value, str) and value.startswith("cuda") for value in parameters)
    if by_name or "cupy" in item.fixturenames:
        item.add_marker("cuda")
    if "machine" in item.fixturenames:
        item.add_marker("emulator")


@pytest.fixture(autouse=True)
def _marked_if_it_ran_cuda(request):
    """A test that asks for CuPy in its body must be marked by hand, or `-m cuda` would miss it."""
    yield
    assert "cupy" not in request.fixturenames or request.node.get_closest_marker("cuda")


@pytest.fixture(autouse=True)
def _isolated(monkeypatch, tmp_path_factory):
    """Keep the user's cache clean, and host arrays off the slow emulator unless a test asks."""
    monkeypatch.setenv("GPU_PERCOLATION_CACHE", str(tmp_path_factory.getbasetemp() / "cache"))

    def resolve(name, images=None):
        on_host = images is None or isinstance(images, np.ndarray)
        return _resolve("cpu" if name == "auto" and on_host else name, images)

    monkeypatch.setattr(backends, "resolve", resolve)


@pytest.fixture
def true_auto(_isolated, cupy, monkeypatch):
    """Let "auto" choose as it does for a user with a GPU."""
    monkeypatch.setattr(backends, "resolve", _resolve)


@pytest.fixture
def large(request):
    """Whether to use sizes that fill a real GPU."""
    return request.config.getoption("--large")


@pytest.fixture(scope="session")
def cupy(request):
    if _NO_EMULATOR:
        unavailable(_NO_EMULATOR)
    assert backends.cuda_problem() is None
    import cupy

    if request.config.getoption("--unpooled"):  # A pool hides overruns from a memory checker.
        cupy.cuda.set_allocator(None)
    return cupy


@pytest.fixture
def machine(cupy):
    """The emulator's state, for tests of what was asked of the device."""
    if REAL_GPU:
        pytest.skip("this test reads the emulator's record, and a real GPU is in use")
    return emulator.machine


@pytest.fixture(params=["numpy", "cpu", "cuda"])
def backend(request):
    if request.param == "cuda":
        request.getfixturevalue("cupy")
    return request.param


@pytest.fixture(params=["numpy", "cpu", *(f"cuda {order}" for order in ORDERS)])
def scheduled_backend(request):
    """Every backend, and CUDA under each order in which the emulator can run threads."""
    name, _, order = request.param.partition(" ")
    if order:
        request.getfixturevalue("cupy")
    with emulator.machine.scheduled(order=order or "random", strict=True):
        yield name


@pytest.fixture(params=["cpu", "cuda"])
def compiled(request):
    """The backends that have compiled forms of the steps. On the emulator, a race is a fault."""
    if request.param == "cuda":
        request.getfixturevalue("cupy")
    with emulator.machine.scheduled(strict=True):
        yield request.param


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture
def data():
    if folder := os.environ.get("GPU_PERCOLATION_TEST_DATA"):
        return Path(folder)
    pytest.skip("GPU_PERCOLATION_TEST_DATA does not name the folder of sample files")


@pytest.fixture(scope="module")
def client():
    """A Dask cluster on loopback, of two processes with three threads each."""
    import distributed

    options = {
        "n_workers": 2,
        "threads_per_worker": 3,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client
