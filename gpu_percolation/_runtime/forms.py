"""One NumPy definition of each function, and its forms for the other backends.

    @forms(cpu=".cpu.flatten", cuda=".cuda")
    def flatten(batch, mesh): ...

`flatten(batch, mesh)` runs the definition, and `flatten.on("cpu")(batch, mesh)` runs the function
of the same name in that module. A form is imported when it is first asked for. One that is missing
is an error: NumPy never stands in unless the declaration says `SAME`.
"""

import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)

SAME = "the definition"  # in place of a module, where the definition serves that backend too


class Declared(Protocol[Arguments, Result]):
    """A function that knows where its forms are."""

    places: dict[str, str | None]  # by backend

    def __call__(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result: ...

    def on(self, backend: str) -> Callable[Arguments, Result]:
        """Return the form for "numpy", "cpu" or "cuda"."""


def _form(definition: Any, backend: str) -> Any:
    place = definition.places[backend]
    if place is None:
        raise NotImplementedError(f"{definition.__name__} has no {backend} form")
    if place == SAME:
        return definition
    package = sys.modules[definition.__module__].__package__
    return getattr(importlib.import_module(place, package), definition.__name__)


def forms(
    *, cpu: str | None, cuda: str | None
) -> Callable[[Callable[Arguments, Result]], Declared[Arguments, Result]]:
    """Declare a definition's forms: each a module relative to its own, or `SAME`, or None."""

    def declare(definition: Any) -> Any:
        definition.places = {"numpy": SAME, "cpu": cpu, "cuda": cuda}
        definition.on = functools.cache(functools.partial(_form, definition))
        return definition

    return declare
