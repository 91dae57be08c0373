"""Write a model into a Triton model repository."""

import hashlib
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .._detector import Detector
from .._support import archive, checks

DETECTOR_FILE = "detector.npz"
INPUT = "images"
OUTPUTS = {"detected": "TYPE_BOOL", "size": "TYPE_INT32", "p_value": "TYPE_FP64"}
TYPES = {
    "uint8": "TYPE_UINT8",
    "uint16": "TYPE_UINT16",
    "int16": "TYPE_INT16",
    "int32": "TYPE_INT32",
    "float16": "TYPE_FP16",
    "float32": "TYPE_FP32",
    "float64": "TYPE_FP64",
}
_MANIFEST = ".gpu-percolation.json"  # the hashes of the files that were written
_MODEL = "from gpu_percolation.triton import TritonPythonModel  # noqa: F401\n"
_MAX_BATCH_SIZE, _MAX_INSTANCES = 65536, 256


@dataclass(frozen=True)
class Serving:
    name: str
    dtype: str
    max_batch_size: int
    device: str  # "auto", "cpu" or "gpu"
    instances: int

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}", self.name):
            raise ValueError(f"--name must be letters, digits, '_', '.' and '-', not {self.name!r}")
        if checks.whole_number(self.instances, "--instances") > _MAX_INSTANCES:
            raise ValueError(f"--instances must be at most {_MAX_INSTANCES}; each is a process")
        if checks.whole_number(self.max_batch_size, "--max-batch-size") > _MAX_BATCH_SIZE:
            raise ValueError(f"--max-batch-size must be at most {_MAX_BATCH_SIZE:,}")


def config_text(serving: Serving, shape: tuple[int, int]) -> str:
    outputs = (
        f'{{ name: "{name}" data_type: {kind} dims: [1] }}' for name, kind in OUTPUTS.items()
    )
    lines = [
        f'name: "{serving.name}"',
        'backend: "python"',
        f"max_batch_size: {serving.max_batch_size}",
        f'input [{{ name: "{INPUT}" data_type: {TYPES[serving.dtype]} dims: {list(shape)} }}]',
        "output [\n  " + ",\n  ".join(outputs) + "\n]",
        "# Requests that come while a batch is judged make the next one; none waits for more.",
        "dynamic_batching { }",
        f"instance_group [{{ count: {serving.instances} kind: KIND_{serving.device.upper()} }}]",
    ]
    if serving.device != "cpu":
        lines.append(
            'parameters { key: "FORCE_CPU_ONLY_INPUT_TENSORS" value { string_value: "no" } }'
        )
    return "\n".join(lines) + "\n"


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _written_before(model: Path, files: list[Path]) -> list[str]:
    """Return the hashes of what was written here, or refuse a folder that is someone else's."""
    cure = "move it away, or give another --name"
    try:
        hashes = list(json.loads((model / _MANIFEST).read_bytes()))
    except (OSError, ValueError, TypeError):
        if model.is_file() or (model.is_dir() and any(model.iterdir())):
            raise ValueError(
                f"{model} exists, and export-triton did not write it; {cure}"
            ) from None
        return []
    for path in files:
        if path.is_dir() or (path.exists() and _hash(path) not in hashes):
            raise ValueError(f"{path} has changed since export-triton wrote it; {cure}")
    return hashes


def export(detector: Detector, folder: Path, serving: Serving) -> Path:
    """Write the model, or replace an earlier export of it. Return its folder."""
    model = folder / serving.name
    saved = model / "1" / DETECTOR_FILE
    code = model / "1" / "model.py"
    config = model / "config.pbtxt"
    hashes = _written_before(model, [saved, code, config])
    detector._test.warm_up(on_host=False)  # Simulate now, and not each time that a server starts.

    def record(hashes: list[str]) -> None:
        with archive.replacing(model / _MANIFEST) as temporary:
            temporary.write_text(json.dumps(hashes))

    try:
        model.mkdir(parents=True, exist_ok=True)
        record(hashes)
        saved.parent.mkdir(exist_ok=True)
    except OSError as error:
        raise archive.write_error(model, error) from None
    writers: dict[Path, Callable[[Path], object]] = {
        saved: detector.save,
        code: lambda path: path.write_text(_MODEL),
        config: lambda path: path.write_text(config_text(serving, detector.shape)),
    }
    for path, write in writers.items():
        with archive.replacing(path) as temporary:
            write(temporary)
            hashes.append(_hash(temporary))
            record(hashes)  # first, so that an export that is cut short can be run again
    record(hashes[-len(writers) :])
    return model
