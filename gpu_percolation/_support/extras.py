"""Import a library that only an extra installs."""

import importlib
from typing import Any


def need(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"{purpose} needs the '{extra}' extra: pip install 'gpu-percolation[{extra}]'"
        ) from None
