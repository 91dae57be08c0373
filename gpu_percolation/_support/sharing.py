"""What tasks on a Dask cluster have in common, and what they have to say."""

import pickle
import sys
import warnings
from typing import Any

from . import misfit


def is_dask_client(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def shared(client: Any, value: Any) -> Any:
    """Return a future to give tasks in place of a large value, which is then sent only once.

    Unlike scattered data, it outlives the workers that hold it.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(pickle.loads, pickle.dumps(value), pure=False)


def warn_caller(message: str) -> None:
    """Give a `ModelWarning` from a task. On a cluster, its clients get it too."""
    distributed = sys.modules.get("distributed")
    try:
        on_worker = distributed is not None and distributed.get_worker()
    except ValueError:
        on_worker = False
    if distributed is not None and on_worker:
        distributed.warn(message, misfit.ModelWarning)
    else:
        misfit.warn(message)
