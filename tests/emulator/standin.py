"""Put the functions of api.py where CuPy looks for the CUDA driver and runtime."""

import atexit
import ctypes
import importlib.abc
import importlib.util
import os
import sys
import traceback

from . import api, build
from .machine import ERRORS, CudaError

_RUNTIME_MODULE = "cupy_backends.cuda.api.runtime"
_C_TYPES = {ctypes.c_int: "int", ctypes.c_uint: "unsigned"}
_FUNCTIONS = {name: function for name, function in vars(api).items() if name.startswith("cu")}
_callbacks = []  # C holds these only by address.

_PRELUDE = """
#include <cstdio>
extern "C" {
bool python_is_running = true;
char error_detail[1024];
const char* cudaGetErrorString(int) { return error_detail; }
const char* cudaGetErrorName(int code) {
  switch (code) { NAMES }
  return "cudaErrorUnknown";
}
int cuGetErrorString(int code, const char** text) { return *text = cudaGetErrorString(code), 0; }
int cuGetErrorName(int code, const char** text) { return *text = cudaGetErrorName(code), 0; }
static int unsupported(const char* name) {
  std::snprintf(error_detail, sizeof error_detail, "the emulator does not support %s", name);
  return 801;
}
"""


def _driver_source(wanted: list[str]) -> str:
    names = " ".join(f'case {code}: return "{name}";' for name, code in ERRORS.items())
    lines = [_PRELUDE.replace("NAMES", names)]
    for name, function in _FUNCTIONS.items():
        types = [_C_TYPES.get(c_type, "void*") for c_type in function.__annotations__.values()]
        parameters = ", ".join(f"{c_type} a{i}" for i, c_type in enumerate(types))
        call = f"python_{name}({', '.join(f'a{i}' for i in range(len(types)))})"
        lines.append(f"int (*python_{name})({parameters});")
        lines.append(f"int {name}({parameters}) {{ return python_is_running ? {call} : 0; }}")
    for name in sorted(set(wanted) - set(_FUNCTIONS) - {"cudaGetErrorName", "cudaGetErrorString"}):
        lines.append(f'int {name}() {{ return unsupported("{name}"); }}')
    return "\n".join([*lines, "}"])


def _connect(driver: ctypes.CDLL, name: str, function) -> None:
    detail = (ctypes.c_char * 1024).in_dll(driver, "error_detail")

    def call(*arguments) -> int:
        try:
            api.machine.start()
            with api.machine.lock:
                function(*arguments)
        except CudaError as error:
            detail.value = str(error).encode()[:1023]
            return error.code
        except BaseException:  # Nothing may propagate into C.
            detail.value = traceback.format_exc().encode()[-1023:]
            return 999
        return 0

    _callbacks.append(ctypes.CFUNCTYPE(ctypes.c_int, *function.__annotations__.values())(call))
    address = ctypes.cast(_callbacks[-1], ctypes.c_void_p).value
    ctypes.c_void_p.in_dll(driver, f"python_{name}").value = address


class _RuntimeFinder(importlib.abc.MetaPathFinder):
    def __init__(self, library):
        self.library = library

    def find_spec(self, name, path=None, target=None):
        if name != _RUNTIME_MODULE:
            return None
        return importlib.util.spec_from_file_location(name, self.library)


def install() -> None:
    """Make CuPy see the emulated devices. Call this before anything imports CuPy."""
    if _callbacks:
        return
    if _RUNTIME_MODULE in sys.modules:
        raise RuntimeError("install the emulated GPU before importing CuPy")
    if reason := build.missing_requirement():
        raise RuntimeError(reason)
    runtime = build.cupy_runtime_object()
    source = _driver_source(build.cuda_symbols(runtime))
    driver_path = build.shared_library(source, "-Wl,-soname,libcuda.so.1")
    driver = ctypes.CDLL(driver_path)
    for name, function in _FUNCTIONS.items():
        _connect(driver, name, function)
    # CuPy frees its memory while the interpreter shuts down, when callbacks can no longer run.
    atexit.register(setattr, ctypes.c_bool.in_dll(driver, "python_is_running"), "value", False)
    sys.meta_path.insert(
        0, _RuntimeFinder(build.shared_library("", str(runtime), str(driver_path)))
    )
    os.environ["CUPY_COMPILE_WITH_PTX"] = "1"
    os.environ["CUPY_ACCELERATORS"] = ""
    os.environ["CUPY_CACHE_DIR"] = str(build.CACHE / "cupy")
