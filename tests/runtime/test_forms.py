"""Every declared form exists, and none is its definition in disguise."""

import importlib
import inspect
import pkgutil

import pytest

import gpu_percolation as gp
from gpu_percolation._runtime.forms import SAME, forms
from tests.helpers import ROOT


def declared():
    """Return every function with forms. Definitions import neither CuPy nor Numba."""
    found = set()
    for module in pkgutil.walk_packages(gp.__path__, "gpu_percolation."):
        if not any(word in module.name for word in ("cpu", "cuda", "__main__")):
            members = vars(importlib.import_module(module.name)).values()
            found |= {one for one in members if inspect.isfunction(one) and hasattr(one, "places")}
    return found


def test_every_declared_form_is_found(compiled):
    functions = declared()
    sources = "".join(path.read_text() for path in (ROOT / "gpu_percolation").rglob("*.py"))
    assert len(functions) == sources.count("\n@forms(") > 0
    for function in functions:
        if (place := function.places[compiled]) is None:
            continue
        form, definition = function.on(compiled), function.on("numpy")
        assert (form is definition) == (place == SAME), function
        taken = list(inspect.signature(getattr(form, "py_func", form)).parameters)
        defined = list(inspect.signature(definition).parameters)
        assert taken[: len(defined)] == defined, function


def test_a_missing_form_is_an_error():
    @forms(cpu=".helpers_that_were_moved", cuda=None)
    def moved():
        return "NumPy"

    @forms(cpu="..helpers", cuda=None)
    def renamed():
        return "NumPy"

    assert moved() == moved.on("numpy")() == renamed() == "NumPy"
    with pytest.raises(ModuleNotFoundError):
        moved.on("cpu")
    with pytest.raises(NotImplementedError, match="moved has no cuda form"):
        moved.on("cuda")
    with pytest.raises(AttributeError, match="renamed"):
        renamed.on("cpu")
