"""Plant each bug of mutants.toml in a copy of the project, and see whether the tests catch it.

Examples:
    python scripts/mutate.py                  # all of them, on the emulator if there is no GPU
    python scripts/mutate.py shuffle rim      # those with one of these words in their names
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COPIED = ["gpu_percolation", "kernels", "tests", "scripts", "docs", "README.md", "pyproject.toml"]
# This one plants bugs of its own, and fails on any change to the lines that it edits.
LEFT_OUT = "tests/runtime/test_kernels.py::test_a_broken_kernel_is_caught"
# A mutant that does not compile or import proves nothing about the tests.
DOES_NOT_RUN = re.compile(r"CompileException|NVRTCError|SyntaxError|NameError|ImportError")
TESTS_FAILED = 1  # pytest's exit status


@dataclass(frozen=True)
class Mutant:
    """One bug: `old` becomes `new` in `file`."""

    name: str
    file: str
    old: str
    new: str
    first: str  # the tests to try first; the others follow if these pass
    uncatchable: str = ""  # why no test can catch it

    @property
    def marked(self) -> str:
        """Which tests could catch it, as pytest's -m takes them."""
        return "cuda" if self.file.startswith("kernels/") else "not slow"

    def planted_in(self, source: str) -> str:
        if source.count(self.old) != 1:
            raise ValueError(f"{self.name}: its old text must occur once in {self.file}")
        return source.replace(self.old, self.new)


def read_mutants() -> list[Mutant]:
    text = Path(__file__).with_name("mutants.toml").read_text(encoding="utf-8")
    return [Mutant(name, **fields) for name, fields in tomllib.loads(text).items()]


def run_tests(folder: Path, tests: str, marked: str) -> subprocess.CompletedProcess[str]:
    """Run the tests that are so marked among `tests`, up to the first failure."""
    command = [sys.executable, "-m", "pytest", "-xq", "-m", marked, "--deselect", LEFT_OUT, tests]
    # The copy must come before the installed package, in the tests' own children too.
    environment = os.environ | {"PYTHONPATH": str(folder), "CI": "true"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def copy_project(folder: Path) -> None:
    for name in COPIED:
        copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy2
        copy(ROOT / name, folder / name)


def judge(mutant: Mutant, first_only: bool) -> tuple[str, str]:
    """Return "caught", "uncatchable", "SURVIVED" or "INVALID", and the test or the reason."""
    with tempfile.TemporaryDirectory(prefix="mutant-") as name:
        folder = Path(name)
        copy_project(folder)
        path = folder / mutant.file
        path.write_text(mutant.planted_in(path.read_text(encoding="utf-8")), encoding="utf-8")
        done = run_tests(folder, mutant.first, mutant.marked)
        if done.returncode == 0 and not first_only:
            done = run_tests(folder, "tests", mutant.marked)
    if done.returncode == 0:
        return ("uncatchable", mutant.uncatchable) if mutant.uncatchable else ("SURVIVED", "")
    if error := DOES_NOT_RUN.search(done.stdout):
        return "INVALID", error[0]
    # An ERROR is a failed fixture, such as the one that runs the backend's self-test.
    failed = re.search(r"^(?:FAILED|ERROR) (.+?)(?: - .*)?$", done.stdout, re.MULTILINE)
    if done.returncode != TESTS_FAILED or not failed:
        return "INVALID", f"pytest ended with status {done.returncode} and no failed test"
    return "caught", failed[1]


def require_clean_run() -> None:
    with tempfile.TemporaryDirectory(prefix="mutant-") as name:
        copy_project(Path(name))
        done = run_tests(Path(name), "tests", "cuda or not slow")
    if done.returncode:
        sys.exit(f"{done.stdout}\nmutate.py: the tests fail with no bug planted; mend that first")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--list", action="store_true", help="only name the mutants")
    parser.add_argument("--tests-pass", action="store_true", help="skip the run with no bug")
    parser.add_argument("--first-only", action="store_true", help="try only each one's own tests")
    parser.add_argument("--jobs", type=int, default=2, help="mutants at a time (default: 2)")
    options = parser.parse_args()
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    mutants = [m for m in read_mutants() if any(word in m.name for word in options.words or [""])]
    if not mutants:
        parser.error("no mutant has any of those words in its name; see --list")
    if options.list:
        print("\n".join(f"{mutant.file}: {mutant.name}" for mutant in mutants))
        return

    if not options.tests_pass:
        print("Running the tests with no bug planted", flush=True)
        require_clean_run()
    verdicts = []
    with ThreadPoolExecutor(options.jobs) as pool:
        judged = pool.map(lambda mutant: judge(mutant, options.first_only), mutants)
        for mutant, (verdict, detail) in zip(mutants, judged, strict=True):
            print(f"{verdict:12} {mutant.name}\n{'':12} {detail}".rstrip(), flush=True)
            verdicts.append(verdict)
    print(", ".join(f"{verdicts.count(kind)} {kind}" for kind in dict.fromkeys(verdicts)))
    sys.exit("SURVIVED" in verdicts or "INVALID" in verdicts)


if __name__ == "__main__":
    main()
