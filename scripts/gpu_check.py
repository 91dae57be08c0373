"""Check the CUDA path on this machine's GPU, and end in a report to paste into a bug report.

Examples:
    make gpu-check                                          # installs what this needs, and runs it
    python scripts/gpu_check.py races sanitizer             # only these steps
    python scripts/emulate.py scripts/gpu_check.py          # without a GPU, at small sizes
"""

import argparse
import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

import gpu_percolation as gp
from gpu_percolation._labelling import backends

ROOT = Path(__file__).resolve().parent.parent
EMULATED = "tests.emulator" in sys.modules
RACES, PYTORCH = "tests/device/test_races.py", "tests/device/test_pytorch.py"
# Not racecheck: the union-find shortens paths by racing stores, on purpose.
SANITIZER_TOOLS = ["memcheck", "synccheck", "initcheck"]
MAX_DETAILS = 5  # lines of the report for each step
# Runs pytest with another environment's packages after our own. Its folder is the first argument.
PYTEST_WITH_FOLDER = (
    "import site, sys, pytest; site.addsitedir(sys.argv.pop(1)); sys.exit(pytest.main())"
)


@dataclass
class Outcome:
    step: str
    verdict: str  # "passed", "FAILED" or "not run"
    summary: str
    details: list[str] = field(default_factory=list)


def run_logged(step: str, command: list[str], logs: Path) -> tuple[int, str]:
    """Run a step in a process of its own, since a kernel's fault ends all CUDA in a process."""
    print(f"Running {step} …", file=sys.stderr, flush=True)
    log = logs / f"{step}.log"
    with log.open("w") as stream:
        done = subprocess.run(command, cwd=ROOT, stdout=stream, stderr=subprocess.STDOUT)
    return done.returncode, log.read_text(errors="replace")


def last_line(output: str) -> str:
    return (output.strip().splitlines() or ["no output"])[-1]


def messages(cases: list[ElementTree.Element], *kinds: str) -> list[tuple[str, str]]:
    """Return the name and the first line of the message of each test that ended in such a way."""
    return [
        (case.get("name", ""), child.get("message", "").partition("\n")[0])
        for case in cases
        for child in case
        if child.tag in kinds
    ]


def run_tests(step: str, tests: list[str], logs: Path, start: list[str] | None = None) -> Outcome:
    """Run the CUDA tests among `tests`. `start` is a command to use for `python -m pytest`."""
    results = logs / f"{step}.xml"
    results.unlink(missing_ok=True)
    chosen = "cuda" if EMULATED else "cuda and not emulator"
    options = ["-q", "-m", chosen, "--timeout=1200", f"--junitxml={results}"]
    started = time.monotonic()
    command = [*(start or [sys.executable, "-m", "pytest"]), *options, *tests]
    status, output = run_logged(step, command, logs)
    if not results.exists():
        return Outcome(step, "FAILED", f"ended with status {status}", [last_line(output)])

    cases = list(ElementTree.parse(results).iter("testcase"))
    failed, skipped = messages(cases, "failure", "error"), messages(cases, "skipped")
    passed = sum(not messages([case], "failure", "error", "skipped") for case in cases)
    summary = f"{passed} passed, {len(failed)} failed, {len(skipped)} skipped"
    details = [f"{name}: {message}" for name, message in failed]
    details += [f"skipped: {reason}" for reason in dict.fromkeys(reason for _, reason in skipped)]
    if status and not failed:
        details.append(f"ended with status {status}: {last_line(output)}")
    verdict = "FAILED" if status else "passed" if passed else "not run"
    return Outcome(step, verdict, f"{summary}, in {time.monotonic() - started:.0f} s", details)


def answers(options: argparse.Namespace) -> Iterator[Outcome]:
    yield run_tests("answers", ["tests", "--ignore=tests/device"], options.logs)


def streams(options: argparse.Namespace) -> Iterator[Outcome]:
    tests = ["tests/device", f"--ignore={RACES}", f"--ignore={PYTORCH}"]
    yield run_tests("streams", tests, options.logs)


def races(options: argparse.Namespace) -> Iterator[Outcome]:
    yield run_tests("races", [RACES] if EMULATED else [RACES, "--large"], options.logs)


def pytorch(options: argparse.Namespace) -> Iterator[Outcome]:
    ask = "import torch; print(torch.__version__); print(torch.__file__)"
    found = subprocess.run([options.torch_from, "-c", ask], capture_output=True, text=True)
    if found.returncode:
        reason = f"{Path(options.torch_from).name} cannot import PyTorch"
        yield Outcome("pytorch", "not run", reason, [last_line(found.stderr)])
        return
    version, file = found.stdout.splitlines()[-2:]
    start = [sys.executable, "-c", PYTEST_WITH_FOLDER, str(Path(file).parent.parent)]
    outcome = run_tests("pytorch", [PYTORCH], options.logs, start)
    outcome.summary += ", with a stand-in" if EMULATED else f", with PyTorch {version}"
    yield outcome


def sanitizer(options: argparse.Namespace) -> Iterator[Outcome]:
    toolkit = Path(os.environ.get("CUDA_PATH", "/usr/local/cuda")) / "bin"
    program = shutil.which("compute-sanitizer") or shutil.which("compute-sanitizer", path=toolkit)
    if not program:
        yield Outcome("sanitizer", "not run", "compute-sanitizer is not on the PATH")
        return
    # CuPy tries calls that may fail, and raises for those that matter.
    flags = ["--error-exitcode", "9", "--report-api-errors", "no", "--print-limit", "20"]
    for tool in SANITIZER_TOOLS:
        start = [program, "--tool", tool, *flags, sys.executable, "-m", "pytest"]
        outcome = run_tests(tool, [RACES, "--unpooled"], options.logs, start)
        log = (options.logs / f"{tool}.log").read_text(errors="replace")
        said = re.findall(r"(?<!=)={9} (?!COMPUTE-SANITIZER)(\S.*)", log)
        if outcome.verdict == "passed" and "ERROR SUMMARY: 0 errors" not in said:
            outcome.verdict = "FAILED"
        if outcome.verdict == "FAILED":
            outcome.details[:0] = dict.fromkeys(said)
        yield outcome


def timing(options: argparse.Namespace) -> Iterator[Outcome]:
    benchmark = ["scripts/benchmark.py", "cuda"]
    arguments = ["scripts/emulate.py", *benchmark, "--quick"] if EMULATED else benchmark
    status, output = run_logged("timing", [sys.executable, *arguments], options.logs)
    if status:
        yield Outcome("timing", "FAILED", f"ended with status {status}", [last_line(output)])
        return
    table = re.findall(r"^(?:\| .*|.* is left out: .*)$", output, re.MULTILINE)
    yield Outcome("timing", "passed", "\n    ".join(["the answers agree", *table]))


STEPS = {step.__name__: step for step in (answers, streams, races, pytorch, sanitizer, timing)}


def describe_machine() -> list[str]:
    import cupy

    from gpu_percolation._labelling.cuda import describe

    def version(number: int) -> str:
        return f"{number // 1000}.{number % 1000 // 10}"

    runtime = cupy.cuda.runtime
    commit = ""
    if shutil.which("git"):
        ask = ["git", "describe", "--always", "--dirty"]
        commit = subprocess.run(ask, cwd=ROOT, capture_output=True, text=True).stdout.strip()
    return [
        f"gpu-percolation {gp.__version__} {commit}".strip(),
        f"{describe()}; {runtime.getDeviceCount()} in the machine",
        f"CUDA driver {version(runtime.driverGetVersion())}, "
        f"runtime {version(runtime.runtimeGetVersion())}",
        f"{platform.system()} {platform.machine()}, Python {platform.python_version()}, "
        f"NumPy {importlib.metadata.version('numpy')}",
    ]


def report(machine: list[str], outcomes: list[Outcome]) -> str:
    lines = [*machine, ""]
    for outcome in outcomes:
        lines.append(f"{outcome.step:10}{outcome.verdict:9}{outcome.summary}")
        lines += [f"    {detail[:160]}" for detail in outcome.details[:MAX_DETAILS]]
        if len(outcome.details) > MAX_DETAILS:
            lines.append(f"    … and more in {outcome.step}.log")
    lines.append("")
    for verdict in ("FAILED", "passed", "not run"):
        if steps := [outcome.step for outcome in outcomes if outcome.verdict == verdict]:
            lines.append(f"{verdict}: {', '.join(steps)}")
    if EMULATED:
        lines.append("This ran on the emulator, at small sizes. It says nothing of a GPU or speed.")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("steps", nargs="*", metavar="STEP", help=" ".join(STEPS))
    parser.add_argument(
        "--torch-from",
        default=sys.executable,
        metavar="PYTHON",
        help="a Python of this version that has PyTorch (default: this one)",
    )
    parser.add_argument(
        "--logs",
        type=lambda name: Path(name).resolve(),
        default=ROOT / "build" / "gpu-check",
        metavar="FOLDER",
        help="for the report and each step's output (default: build/gpu-check)",
    )
    options = parser.parse_args()
    if unknown := set(options.steps) - set(STEPS):
        parser.error(f"no step {unknown.pop()!r}; choose from {', '.join(STEPS)}")
    if not shutil.which(options.torch_from):
        parser.error(f"--torch-from needs a Python program, and {options.torch_from!r} is none")
    if problem := backends.cuda_problem():
        sys.exit(f"gpu-check: nothing was checked, because {problem}")
    options.logs.mkdir(parents=True, exist_ok=True)
    machine = describe_machine()
    outcomes = [outcome for name in options.steps or STEPS for outcome in STEPS[name](options)]
    text = report(machine, outcomes)
    (options.logs / "report.txt").write_text(f"{text}\n", encoding="utf-8")
    print(f"\nPaste this report. It is in {options.logs}, with the logs.\n", file=sys.stderr)
    print(text)
    sys.exit(any(outcome.verdict == "FAILED" for outcome in outcomes))


if __name__ == "__main__":
    main()
