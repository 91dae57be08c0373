"""gpu-percolation export-triton"""

import shlex
from argparse import Namespace
from pathlib import Path

from .._detection import Detector
from .._triton import repository
from . import common
from .output import say


def run(options: Namespace) -> int:
    common.check_options(options)
    serving = repository.Serving(
        options.name, options.dtype, options.max_batch_size, options.device, options.instances
    )
    if not Path(options.detector).is_file():
        raise FileNotFoundError(f"{options.detector}: no such file; make one with `detect --save`")
    detector = Detector.load(options.detector, cache=common.cache_folder())
    model = repository.export(detector, Path(options.folder), serving)
    line = ["tritonserver", "--model-repository", options.folder, "--model-control-mode", "poll"]
    say(f"wrote {model}; serve it with {shlex.join(line)}")
    return 0
