"""Measure gpu-percolation beside its peers, interleaved in one run, and check that all agree.

Examples:
    python scripts/benchmark.py                       # everything that this machine can time
    python scripts/benchmark.py sweep --plot sweep.png
    python scripts/benchmark.py triton                # after `make test-triton`
    python scripts/emulate.py scripts/benchmark.py counts    # CUDA work, counted on the emulator
"""

import argparse
import importlib
import importlib.metadata
import platform
import sys
from pathlib import Path

from benchmarks import timing

import gpu_percolation as gp
from gpu_percolation._labelling import backends
from gpu_percolation._support import threads

SECTIONS = {
    "headline": "clusters",
    "sweep": "clusters",
    "scaling": "clusters",
    "paths": "paths",
    "adaptive": "paths",
    "detector": "statistics",
    "calibration": "statistics",
    "startup": "statistics",
    "video": "video",
    "video-job": "video",
    "triton": "triton",
    "cuda": "cuda",
    "counts": "cuda",
    "detector-counts": "detector_counts",
    "adaptive-counts": "detector_counts",
}
PACKAGES = "numpy scipy numba opencv-python-headless connected-components-3d scikit-image sep"


def describe_machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES.split())
    return (
        f"{models[0] if models else platform.processor()}, {threads.available()} cores; "
        f"Python {platform.python_version()}, gpu-percolation {gp.__version__}, {versions}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=" ".join(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="tiny work, to check that it runs")
    parser.add_argument("--plot", metavar="FILE", help="save a plot of the sweep")
    parser.add_argument("--kernels", action="store_true", help="give detector-counts by kernel")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    usual = [
        name
        for name in SECTIONS
        if not name.endswith(("counts", "triton"))
        and not (name == "cuda" and backends.cuda_problem())
    ]
    sys.path.append(str(Path(__file__).resolve().parent.parent))  # for the tests' scenes and shapes
    print(describe_machine())
    for name in options.sections or usual:
        print(f"\n## {name}\n")
        with timing.on_threads(1):
            module = importlib.import_module(f"benchmarks.{SECTIONS[name]}")
            getattr(module, name.replace("-", "_"))(options)


if __name__ == "__main__":
    main()
