"""gpu-percolation export-triton"""

import shlex
from argparse import Namespace
from pathlib import Path

from .._detector import Detector
from .._triton import repository
from . import common, outputs
from .output import say


def run(options: Namespace) -> int:
    common.check_options(options)
    serving = repository.Serving(
        options.name, options.dtype, options.max_batch_size, options.device, options.instances
    )
    if not Path(options.detector).exists():
        raise FileNotFoundError(
            f"{options.detector}: no such file; save a detector with `detect --save`"
        )
    outputs.check_folder("the repository", Path(options.folder))
    detector = Detector.load(options.detector, cache=common.cache_folder())
    model = repository.export(detector, Path(options.folder), serving)
    line = ["tritonserver", "--model-repository", options.folder, "--model-control-mode", "poll"]
    for protocol in ("http", "grpc", "metrics"):  # Triton would listen on every address.
        line += [f"--{protocol}-address", "127.0.0.1"]
    say(f"wrote {model}; serve it to this machine with {shlex.join(line)}")
    return 0
