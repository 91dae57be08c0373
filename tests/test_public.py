"""The public surface is a promise. It may grow, and then public.txt grows with it."""

import dataclasses
import doctest
import importlib.util
import inspect
import re

import numpy as np
import pytest

import gpu_percolation as gp
from gpu_percolation._cli import parser
from tests.helpers import ROOT, run_script, unavailable

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _signature(function):
    signature = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(inspect.Signature(plain))


def surface():
    for name in gp.__all__:
        value = getattr(gp, name)
        if not inspect.isclass(value):
            yield name + _signature(value)
            continue
        yield (
            f"{name}{_signature(value)}"
            if name in ("Detector", "Screener")
            else f"{name}: {value.__base__.__name__}"
        )
        fields = (
            [field.name for field in dataclasses.fields(value)]
            if dataclasses.is_dataclass(value)
            else []
        )
        for member in dict.fromkeys([*fields, *vars(value)]):
            if not member.startswith("_"):
                item = getattr(value, member, None)
                yield f"{name}.{member}{_signature(item) if callable(item) else ''}"
    for command, subparser in parser.build()._subparsers._group_actions[0].choices.items():
        for action in subparser._actions[1:]:
            flags = " ".join(action.option_strings) or action.dest
            yield f"gpu-percolation {command} {flags} = {action.default}"


def test_names_signatures_and_flags_are_pinned():
    assert list(surface()) == (ROOT / "tests/fixtures/public.txt").read_text().splitlines()


def test_every_public_name_is_in_the_manual_and_its_example_runs():
    manual, runner = (ROOT / "docs/api.md").read_text(), doctest.DocTestRunner()
    for name in gp.__all__:
        assert f"`{name}" in manual
        names = {public: getattr(gp, public) for public in gp.__all__} | {"np": np}
        for example in doctest.DocTestFinder().find(getattr(gp, name), name, globs=names):
            runner.run(example)
    assert runner.tries > 10 and not runner.failures


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_links_lead_somewhere(page):
    text = page.read_text()
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


def public_functions():
    for name in gp.__all__:
        value = getattr(gp, name)
        if name in ("Detector", "Screener"):
            yield pytest.param(value, id=name)
        members = [value]
        if inspect.isclass(value):
            members = [getattr(value, one) for one in vars(value) if one[0] != "_"]
        for function in filter(inspect.isroutine, members):
            yield pytest.param(function, id=function.__qualname__)


def sections_of(function):
    """Return the sections of a numpydoc string, by their titles."""
    _, *parts = re.split(r"^(\w+)\n-+\n", inspect.getdoc(function), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("function", list(public_functions()))
def test_every_function_describes_its_arguments_and_its_result_and_has_an_example(function):
    sections, signature = sections_of(function), inspect.signature(function)
    entries = re.findall(r"^\S[^:\n]*", sections.get("Parameters", ""), re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(entries))) == set(signature.parameters) - {"self"}
    has_result = bool(sections.get("Returns") or sections.get("Yields"))
    assert has_result == (signature.return_annotation is not None)
    assert ">>> " in sections["Examples"]


def examples():
    """Yield each program of the manual. A block without our import goes on from the last."""
    for page in PAGES:
        programs = []
        for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
            # tests/triton/test_server.py runs the first, and the second shows the package's inside.
            if "tritonclient" in code or page.name == "architecture.md":
                continue
            programs.append(code if "gpu_percolation as gp" in code else programs.pop() + code)
        for number, program in enumerate(programs, 1):
            marks = [pytest.mark.cuda] * ("import cupy" in program)
            yield pytest.param(program, id=f"{page.name} {number}", marks=marks)


@pytest.mark.parametrize("program", list(examples()))
def test_the_manuals_examples_run(program, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if "import cupy" in program:
        request.getfixturevalue("cupy")
    if "import torch" in program and not importlib.util.find_spec("torch"):
        unavailable("PyTorch is not installed")
    exec(program, {})


@pytest.mark.slow
def test_the_benchmark_runs():
    output = run_script(
        ROOT / "scripts/benchmark.py",
        "--quick",
        "headline",
        "sweep",
        "scaling",
        "paths",
        "detector",
        "calibration",
        "startup",
        "video",
    )
    assert output.count("\n## ") == 8


@pytest.mark.slow
def test_the_gpu_benchmark_runs_on_the_emulator(machine):
    output = run_script(
        ROOT / "scripts/emulate.py",
        ROOT / "scripts/benchmark.py",
        "--quick",
        "cuda",
        "counts",
        "detector-counts",
    )
    assert output.count("large object") == 3 and "`flatten`" in output


@pytest.mark.slow
def test_the_paper_is_reproduced(tmp_path):
    np.save(tmp_path / "neuron.npy", gp.square((100, 120), 50))
    output = run_script(
        ROOT / "scripts/reproduce_paper.py",
        tmp_path / "neuron.npy",
        "--trials",
        5,
        "--out",
        tmp_path,
    )
    assert "The neuron is detected: 1.000" in output and len(list(tmp_path.glob("*.png"))) == 6
