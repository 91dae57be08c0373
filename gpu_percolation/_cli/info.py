"""gpu-percolation info"""

import importlib.metadata
from argparse import Namespace

from .._labelling import backends
from .._support import threads
from .output import Rows


def run(options: Namespace) -> int:
    version, problem = importlib.metadata.version, backends.cuda_problem()
    if problem is None:
        from .._labelling.cuda import describe
    details = {
        "cuda": problem or describe(),
        "cpu": f"{threads.available()} threads, Numba {version('numba')}",
        "numpy": f"the reference: NumPy {version('numpy')}, SciPy {version('scipy')}",
    }
    rows = Rows(options.format, {"backend": 0, "available": 0, "default": 0, "detail": 0})
    for name, detail in details.items():
        rows.write(
            name, name != "cuda" or problem is None, name == backends.resolve("auto"), detail
        )
    return 0
