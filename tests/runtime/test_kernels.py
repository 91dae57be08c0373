"""What the kernels cost, that they compile everywhere, and that broken ones would be noticed."""

import re
import subprocess
import sys

import numpy as np
import pytest

import gpu_percolation as gp
from tests.emulator.launch import ORDERS
from tests.helpers import ROOT

# Architecture: (threads, blocks, shared KiB) that one multiprocessor holds, from the CUDA guide.
LIMITS = {
    75: (1024, 16, 64),
    80: (2048, 32, 164),
    86: (1536, 16, 100),
    89: (1536, 24, 100),
    90: (2048, 32, 228),
    100: (2048, 32, 228),
    120: (1536, 24, 100),
}
BYTES_ONLY = {"largest_clusters.cu"}  # It is launched for no other pixels.


@pytest.fixture
def loader(cupy):
    from gpu_percolation._runtime.cuda import loader

    return loader


def test_a_kernel_includes_only_from_its_folder_and_the_shared_ones():
    files = list(ROOT.glob("kernels/*/*"))
    assert files
    for path in files:
        for header in re.findall(r'#include "(.+)"', path.read_text()):
            included = (path.parent / header).resolve(strict=True)
            shared = {"common"} if path.parent.name == "common" else {"common", "labelling"}
            assert included.parent.name in {path.parent.name, *shared}, path


@pytest.mark.parametrize("architecture", LIMITS)
@pytest.mark.slow
def test_no_spills_and_half_occupancy(loader, architecture):
    from cupy_backends.cuda.libs import nvrtc

    most_threads, most_blocks, shared_kib = LIMITS[architecture]
    files = list(loader.KERNELS.glob("*/*.cu"))
    assert {path.parent for path in files} == set(loader.KERNELS.iterdir())
    for path in files:
        source = loader.source_of(path.relative_to(loader.KERNELS))
        # Kernels that add pixels are long, and differ only in whether they add floats or doubles.
        pixels = map(np.dtype, ["f4", "f8"]) if "using Real" in source else (1, 2, 4, 8)
        for pixel in pixels if "PIXEL_BYTES" in source and path.name not in BYTES_ONLY else [1]:
            program = nvrtc.createProgram(source, path.name, [], [])
            verbose = [f"-arch=sm_{architecture}", "--ptxas-options=-v", "-ftz=true", "--no-cache"]
            nvrtc.compileProgram(program, [*loader.options_for(pixel), *verbose])
            log = nvrtc.getProgramLog(program)
            uses = re.findall(r"Used (\d+) registers(?:.*?(\d+) bytes smem)?", log)
            assert len(uses) == source.count("\nKERNEL ")
            assert set(re.findall(r"(\d+) bytes (?:spill|stack)", log)) == {"0"}, log
            for registers, shared in uses:
                by_registers = 65536 // (-(-int(registers) // 8) * 8 * loader.THREADS)
                blocks = min(
                    most_blocks, by_registers, shared_kib * 1024 // (int(shared or 0) + 1024)
                )
                assert blocks * loader.THREADS >= most_threads / 2


@pytest.mark.parametrize("contrast", [0, 10])
def test_counted_work(cupy, machine, contrast, rng):
    host = rng.normal(0, 1.8, (450, 450)).astype(np.float32) + contrast * gp.square((450, 450), 330)
    image = cupy.asarray(host)
    with machine.scheduled(count_sectors=True), machine.recording() as record:
        size = gp.largest_cluster(image, 0.5)
    assert size.get() == gp.largest_cluster(host, 0.5, backend="numpy")
    assert len(record.of_kind("launch")) + len(record.of_kind("fill")) <= 4
    assert not record.of_kind("synchronisation")
    assert record.total("global_bytes") <= host.nbytes + host.size
    assert record.total("instructions") <= 40 * host.size
    assert record.total("sectors") <= host.size / 4  # Uncoalesced loads would take one a pixel.


FAULTS = {
    "a dropped barrier": ("__syncthreads();  // All nodes exist.", ""),
    "a dropped second barrier": ("__syncthreads();  // All roots are final.", ""),
    "a union without its retry": ("if (linked) return;", "return;"),
    "a read out of bounds": ("inside && test(address)", "test(address + 4096) && inside"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_kernel_is_caught(cupy, machine, loader, fault, monkeypatch, rng):
    good, bad = FAULTS[fault]
    source = loader.source_of("labelling/largest.cu")
    assert source.count(good) == 1
    module = cupy.RawModule(code=source.replace(good, bad), options=loader.options_for(4))
    monkeypatch.setattr(loader, "_kernel", lambda file, name, *_: module.get_function(name))
    images = rng.random((4, 128, 130), np.float32)
    expected = gp.largest_cluster(images, 0.42, backend="numpy")

    def is_right(order):
        with machine.scheduled(order=order, block_budget=20_000_000):
            try:
                return (gp.largest_cluster(images, 0.42, backend="cuda") == expected).all()
            except cupy.cuda.runtime.CUDARuntimeError:
                return False

    assert not all(map(is_right, ORDERS))


def test_chunks_bound_the_scratch_memory(cupy, monkeypatch, rng):
    from gpu_percolation._runtime.cuda import chunks

    monkeypatch.setattr(chunks, "MAX_TILES", 9)
    images, thresholds = rng.random((11, 66, 70), np.float32), rng.random(11)
    for function in (gp.largest_cluster, gp.label):
        expected = function(images, thresholds, backend="numpy")
        np.testing.assert_array_equal(function(images, thresholds, backend="cuda"), expected)
        np.testing.assert_array_equal(function(cupy.asarray(images), thresholds).get(), expected)


def test_without_a_driver_auto_is_the_cpu_and_cuda_says_why():
    program = """
import ctypes, sys, gpu_percolation as gp
real = ctypes.CDLL
ctypes.CDLL = lambda name, *a, **k: real("missing" if "cuda" in str(name) else name, *a, **k)
assert gp.largest_cluster([[1, 1]], 1) == 2 and "cupy" not in sys.modules
gp.largest_cluster([[1]], 1, backend="cuda")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "BackendUnavailableError: backend 'cuda' cannot run: no NVIDIA driver" in done.stderr
