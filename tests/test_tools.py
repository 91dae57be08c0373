"""The scripts that check the project must themselves keep working."""

import os
import runpy
import subprocess
import sys

import pytest

from tests.helpers import ROOT


def test_every_mutant_can_still_be_planted():
    mutants = runpy.run_path(ROOT / "scripts/mutate.py")["read_mutants"]()
    for mutant in mutants:
        source = (ROOT / mutant.file).read_text()
        assert mutant.planted_in(source) != source and (ROOT / mutant.first).exists()
    assert set() < set(ROOT.glob("kernels/*/*")) <= {ROOT / mutant.file for mutant in mutants}


# Takes the real program's flags, runs the command after them, and ends as it would.
SANITIZER = """#!/bin/sh
tool=$2 on_errors=$4
while [ "${1#--}" != "$1" ]; do shift 2; done
echo "========= COMPUTE-SANITIZER"
case $tool in
  memcheck) "$@"; echo "========= ERROR SUMMARY: 0 errors" ;;
  synccheck) "$@"; echo "========= Barrier error detected."; exit $on_errors ;;
  *) echo "========= Error: Target application terminated"; exit 255 ;;
esac
"""


# CV-CUDA's interface as its header describes it: unused rows of the statistics hold anything.
CVCUDA = """
import types, cupy, numpy, scipy.ndimage
def as_tensor(array, layout):
    assert array.ndim == len(layout)
    return types.SimpleNamespace(cuda=lambda: cupy.asarray(array))
def label(source, *, count, stats, max_labels, bg_label):
    images = source.cuda().get()
    table, found = numpy.full((len(images), max_labels, 7), 10**6, "i4"), []
    for rows, image in zip(table, images):
        areas = numpy.bincount(scipy.ndimage.label(image)[0].ravel())[1:]
        rows[: len(areas), 5] = areas
        found.append(len(areas))
    return None, as_tensor(numpy.array(found), "N"), as_tensor(table, "NMA")
"""
STAND_INS = {
    "compute-sanitizer": SANITIZER,
    "torch/__init__.py": "__version__ = 2",
    "cvcuda.py": CVCUDA,
    "cucim/skimage/measure.py": "def label(image, connectivity, return_num): raise OSError('no')",
}


def gpu_check(*arguments, emulated=True, **environment):
    scripts = ["scripts/emulate.py"] * emulated + ["scripts/gpu_check.py"]
    return subprocess.run(
        [sys.executable, *scripts, *arguments],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )


@pytest.mark.slow
def test_the_gpu_check_reports_each_step(machine, tmp_path):
    for name, text in STAND_INS.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    few = "test_simulation and races or negative_strides or a_temporary_whose or opposite_edges"
    done = gpu_check(
        "--logs",
        tmp_path,
        PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
        PYTHONPATH=str(tmp_path),
        PYTEST_ADDOPTS=f"-k '{few}'",
    )
    assert done.returncode == 1 and done.stdout == (tmp_path / "report.txt").read_text()
    assert "FAILED: synccheck, initcheck\n" in done.stdout, done.stdout
    assert "passed: answers, streams, races, pytorch, memcheck, timing\n" in done.stdout
    for text in ("Barrier error detected.", "| CV-CUDA |", "cuCIM is left out", "on the emulator"):
        assert text in done.stdout
    assert len(done.stdout.splitlines()) < 30


def test_the_gpu_check_does_not_pass_without_a_gpu(machine):
    done = gpu_check(emulated=False)
    assert done.returncode == 1 and "nothing was checked" in done.stderr
