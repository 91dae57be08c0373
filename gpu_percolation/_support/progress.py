"""Progress bars, shown only on a terminal or in a notebook, for work that takes a while."""

import contextlib
import sys
from collections.abc import Callable, Iterator


def is_watched() -> bool:
    """Tell whether standard error is a terminal, or a cell of a Jupyter notebook."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel.")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def bar(
    what: str, total: int | None, unit: str, beside_rows: bool = False
) -> Iterator[Callable[[int], object]]:
    """Yield a function to call with each amount of work done."""
    # Rows on the same terminal show the progress themselves, and a bar would garble them.
    if not is_watched() or (beside_rows and sys.stdout.isatty()):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(desc=what, total=total, unit=f" {unit}", delay=0.5, leave=False) as shown:
        yield shown.update
