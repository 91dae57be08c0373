"""Machine code is kept on disk, but never past a change to the sources that made it."""

import os
import shutil
import subprocess
import sys

from tests.helpers import ROOT, run_script

# Runs one small compiled function, where the named folders refuse every write with this error.
CACHE_USER = """
import errno, os, sys
from numba.core import caching
code, *refusing = sys.argv[1:]
real = caching.IndexDataCacheFile._open_for_write
def open_for_write(self, path):
    if path.startswith(tuple(refusing)):
        raise OSError(getattr(errno, code), code)
    return real(self, path)
caching.IndexDataCacheFile._open_for_write = open_for_write
from small import double
assert double(2) == 4
print(sum(double.stats.cache_hits.values()))
"""


def test_compiled_code_is_kept_wherever_that_can_be_done(tmp_path):
    package, cache = tmp_path / "package", tmp_path / "cache"
    package.mkdir()
    source = (
        "from gpu_percolation._runtime.cpu.jit import compiled\ndouble = compiled(lambda x: 2 * x)"
    )
    (package / "small.py").write_text(source)
    places = {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}", "GPU_PERCOLATION_CACHE": str(cache)}
    environment = os.environ | places | {"TMPDIR": str(tmp_path), "NUMBA_CACHE_DIR": ""}

    def was_cached(*refusal):
        line = [sys.executable, "-c", CACHE_USER, *map(str, refusal)]
        return int(subprocess.check_output(line, env=environment))

    assert not was_cached("ENOSPC", tmp_path)
    assert [was_cached("EROFS", package) for _ in range(2)] == [0, 1]
    shutil.rmtree(cache)
    assert [was_cached("EROFS"), was_cached("EROFS", tmp_path)] == [0, 1]


def test_an_upgrade_compiles_what_another_file_has_changed(tmp_path):
    package = tmp_path / "gpu_percolation"
    shutil.copytree(ROOT / package.name, package, ignore=shutil.ignore_patterns("__pycache__"))
    header = "from gpu_percolation._runtime.cpu.jit import compiled, helper\n"
    (package / "caller.py").write_text(
        f"{header}from .callee import scaled\nentry = compiled(lambda x: scaled(x))"
    )
    program = (
        "from gpu_percolation.caller import entry\n"
        "print(entry(5), sum(entry.stats.cache_hits.values()))"
    )

    def answer_and_cache_hits():
        return run_script("-B", "-c", program, cwd=tmp_path).split()

    (package / "callee.py").write_text(f"{header}scaled = helper(lambda x: 2 * x)")
    assert [answer_and_cache_hits() for _ in range(2)] == [["10", "0"], ["10", "1"]]
    (package / "callee.py").write_text(f"{header}scaled = helper(lambda x: 3 * x)")
    assert [answer_and_cache_hits() for _ in range(2)] == [["15", "0"], ["15", "1"]]


def test_an_upgrade_may_rename_a_class_that_the_cache_names(tmp_path):
    package = tmp_path / "gpu_percolation"
    shutil.copytree(ROOT / package.name, package, ignore=shutil.ignore_patterns("__pycache__"))
    program = (
        "from gpu_percolation.caller import entry, pair\n"
        "print(entry(pair), sum(entry.stats.cache_hits.values()))"
    )
    for name in ("Old", "New"):
        (package / "caller.py").write_text(
            "import collections\nfrom gpu_percolation._runtime.cpu.jit import compiled\n"
            f"{name} = collections.namedtuple('{name}', 'a b')\npair = {name}(2, 3)\n"
            "entry = compiled(lambda pair: pair.a * pair.b)"
        )
        answers = [run_script("-B", "-c", program, cwd=tmp_path).split() for _ in range(2)]
        assert answers == [["6", "0"], ["6", "1"]]
