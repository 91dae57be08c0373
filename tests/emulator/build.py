"""Build the emulator's native parts in a cache folder, once per version of their inputs."""

import hashlib
import importlib.metadata
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs
from filelock import FileLock

HERE = Path(__file__).parent
CACHE = Path(
    os.environ.get("GPU_PERCOLATION_EMULATOR_CACHE")
    or platformdirs.user_cache_dir("gpu-percolation-emulator")
)
_HEADERS = "".join(path.read_text() for path in sorted(HERE.glob("*.hpp")))


def missing_requirement() -> str | None:
    """Say why the emulator cannot be built here, or return None if it can."""
    if sys.platform != "linux":
        return "the emulated GPU needs Linux"
    if not shutil.which("g++"):
        return "the emulated GPU needs g++"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "the emulated GPU needs Python's headers (the python3-dev package)"
    if not all(map(importlib.util.find_spec, ("cupy", "Cython", "nvidia"))):
        return "the emulated GPU needs CuPy, Cython and NVRTC, which `make test` installs"
    return None


def _run(*command: object, cwd: Path | None = None) -> str:
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stderr[-4000:]}")
    return done.stdout


def _cached(name: str, inputs: str, make: Callable[[Path], object]) -> Path:
    path = CACHE / f"{hashlib.sha256(inputs.encode()).hexdigest()[:20]}-{name}"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{path}.lock"), tempfile.TemporaryDirectory(dir=CACHE) as scratch:
            if not path.exists():
                make(Path(scratch, name))
                Path(scratch, name).rename(path)
    return path


def shared_library(source: str, *flags: str) -> Path:
    """Compile C++ source, which may include the emulator's headers."""

    def make(target: Path) -> None:
        target.with_suffix(".cpp").write_text(source)
        common = ["-std=c++17", "-shared", "-fPIC", "-w"]
        common += ["-fno-strict-aliasing", "-fwrapv", "-ffp-contract=off"]
        _run("g++", *common, f"-I{HERE}", target.with_suffix(".cpp"), *flags, "-o", target)

    return _cached("library.so", _HEADERS + source + repr(flags), make)


def _unpack_cupy_source(version: str, folder: Path) -> Path:
    # Only pip knows the configured index. It cannot download a source distribution without
    # preparing it, which fails without a CUDA toolkit, but by then it has been unpacked.
    options = ["--no-deps", "--no-binary", "cupy", "--no-build-isolation", "--no-clean"]
    attempt = subprocess.run(
        [sys.executable, "-m", "pip", "download", *options, f"cupy=={version}"],
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder)},
        capture_output=True,
        text=True,
    )
    for backends in folder.glob("*/cupy*/cupy_backends"):
        return backends.parent
    raise RuntimeError(f"pip could not fetch the source of cupy {version}:\n{attempt.stderr}")


def cupy_runtime_object() -> Path:
    """Compile the one CuPy module that calls the CUDA runtime, leaving those calls unresolved."""
    version = importlib.metadata.version("cupy-cuda13x")
    cuda = importlib.metadata.distribution("nvidia-cuda-runtime").locate_file("nvidia/cu13/include")

    def make(target: Path) -> None:
        source = _unpack_cupy_source(version, target.parent)
        api = "cupy_backends/cuda/api"
        defines = "CUPY_CUDA_VERSION=13000,CUPY_HIP_VERSION=0,CUPY_USE_CUDA_PYTHON=False"
        cython = [sys.executable, "-m", "cython", "-3", "--cplus", "-I", ".", "-E", defines]
        _run(*cython, f"{api}/runtime.pyx", cwd=source)
        includes = [f"-I{folder}" for folder in (api, cuda, sysconfig.get_path("include"))]
        _run("g++", "-c", "-fPIC", "-w", *includes, f"{api}/runtime.cpp", "-o", target, cwd=source)

    return _cached("runtime.o", f"{version} {sysconfig.get_config_var('SOABI')}", make)


def cuda_symbols(compiled: Path) -> list[str]:
    """List the CUDA runtime functions that an object file calls."""
    return re.findall(r"\bcuda\w+", _run("nm", "--undefined-only", compiled))
