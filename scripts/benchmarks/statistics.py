"""What the detector, calibration and the command cost on top of the labelling."""

import os
import shutil
import subprocess
import sys
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np

import gpu_percolation as gp

from . import peers
from .clusters import PAPER
from .timing import header, medians, row, seconds


def detector(options: Namespace) -> None:
    shape, count, rounds = ((64, 64), 2, 1) if options.quick else (PAPER, 64, 21)
    images = np.random.default_rng(0).normal(0, 1.8, (count, *shape)).astype(np.float32)
    filled = images + gp.square(shape, 40)
    settings = {"known noise": {"noise": 1.8}, "unknown noise": {}}
    contenders = {"`largest_cluster`": lambda: gp.largest_cluster(images, 0.5, backend="cpu")}
    for name, batch, stop in (
        ("116, empty", images, 116),
        ("116, 40×40 object", filled, 116),
        ("5000, empty", images, 5000),
    ):
        contenders[f"`stop_at` {name}"] = lambda b=batch, s=stop: gp.largest_cluster(
            b, 0.5, stop_at=s, backend="cpu"
        )
    for name, setting in settings.items():
        test = gp.Detector(shape, backend="cpu", check=False, **setting)
        contenders[name] = lambda test=test: test.detect(images)
    times = medians(contenders, rounds)
    header("Call", "ns a pixel", "over `largest_cluster`")
    for name, time in times.items():
        row(name, time * 1e9 / images.size, time / times["`largest_cluster`"])


def calibration(options: Namespace) -> None:
    trials, rounds, rng = (
        (2, 1, np.random.default_rng(0)) if options.quick else (100, 7, np.random.default_rng(0))
    )
    draws = {
        "float32": lambda: rng.random(PAPER, np.float32) < 0.39,
        "uint32": lambda: rng.integers(2**32, size=PAPER, dtype=np.uint32) < int(0.39 * 2**32),
    }
    loops = {
        f"{draw_name} draws, {name}": lambda draw=draw, measure=measure: [
            measure(draw()) for _ in range(trials)
        ]
        for draw_name, draw in draws.items()
        for name, measure in peers.measurers(4).items()
        if name.startswith("OpenCV")
    }
    fastest = {
        name: loops[name] for name in sorted(loops, key=lambda name: seconds(loops[name]))[:2]
    }
    times = medians(
        {"ours": lambda: gp.calibrate(PAPER, 0.39, trials=trials, backend="cpu"), **fastest}, rounds
    )
    best = min(fastest, key=times.get)
    header("Work", "ours, trials a second", "best NumPy and OpenCV loop", "ratio", "which loop")
    row(
        "450×450, p = 0.39",
        round(trials / times["ours"]),
        round(trials / times[best]),
        times[best] / times["ours"],
        best,
    )
    for connectivity, p in () if options.quick else ((4, 0.474), (6, 0.4), (8, 0.3258)):
        few = gp.calibrate((2160, 3840), p, trials=10, connectivity=connectivity, backend="cpu")
        time = seconds(lambda few=few: few.critical_size(1e-9))
        print(
            f"\n4K, {connectivity} neighbours, p = {p}, α = 1e-9: size {few.critical_size(1e-9)} "
            f"in {time:.1f} s"
        )


def startup(options: Namespace) -> None:
    rounds = 1 if options.quick else 5
    header("Command", "seconds")
    for mode in (["--sigma", "1.8"], ["--adaptive"]):
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "small.npy"), np.random.default_rng(0).normal(0, 1.8, (128, 128)))
            if not options.quick:
                _copy_package_uncompiled(folder)
            detect = partial(_run_command, folder, "detect", "small.npy", *mode)
            row(f"`detect {mode[0]}`, the first ever: compiles and calibrates", seconds(detect))
            later = {
                f"`detect {mode[0]}`, repeated": detect,
                "`--help`": partial(_run_command, folder, "--help"),
            }
            for name, time in medians(later, rounds).items():
                row(name, time)


def _copy_package_uncompiled(folder: str) -> None:
    """Compiled code is found by its source's path, so no cache has any for a copy."""
    package = Path(gp.__file__).parent
    shutil.copytree(
        package, Path(folder, package.name), ignore=shutil.ignore_patterns("__pycache__")
    )


def _run_command(folder: str, *arguments: str) -> None:
    """Run in `folder`, where a copy of the package comes before the installed one."""
    line = [sys.executable, "-m", "gpu_percolation", *arguments]
    environment = os.environ | {"GPU_PERCOLATION_CACHE": folder}
    subprocess.run(line, cwd=folder, env=environment, check=True, capture_output=True)
