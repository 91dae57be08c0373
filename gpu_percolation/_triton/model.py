"""The model that Triton runs: it joins the requests into one batch, and answers each."""

import collections
import importlib
import itertools
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._detector import Detector
from .._labelling import backends
from .._support.adoption import adopt
from .._support.arrays import Array, device_of, namespace, to_device_of, wait_for
from .._support.misfit import Misfit, kind_of
from . import quirks
from .repository import DETECTOR_FILE, INPUT, OUTPUTS, TYPES

_QUIET_SECONDS = 60.0  # after a warning, in which others of its kind are only counted
_MAX_WARM_UP_PIXELS = 1 << 25


class WarningLog:
    """Logs each kind of warning at once, and then at most once a minute, with a count."""

    def __init__(self, log: Callable[[str], object]) -> None:
        self.log = log
        self.logged_at: dict[str, float] = {}
        self.unlogged = collections.Counter[str]()

    def add(self, misfits: list[Misfit]) -> None:
        now = time.monotonic()
        for _, message in misfits:
            kind = kind_of(message)
            if now - self.logged_at.get(kind, -np.inf) < _QUIET_SECONDS:
                self.unlogged[kind] += 1
                continue
            count = self.unlogged.pop(kind, 0)
            self.log(
                message + (f" (and {count:,} times since it was last logged)" if count else "")
            )
            self.logged_at[kind] = now


def _examples(shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    """Return images that between them take every path: noise, an object, gaps, and no noise."""
    images = np.random.default_rng(0).normal(100, 10, (5, *shape))
    images[1, : shape[0] // 2, : shape[1] // 2] += 60
    images[2, : shape[0] // 3] = np.nan if dtype.kind == "f" else 0
    images[3] += 10 * np.linspace(-3, 3, shape[1])
    images[4] = 100
    return images.clip(0, 255).astype(dtype)


class TritonPythonModel:
    """Triton calls `initialize` once, `execute` with each batch of requests, and `finalize`."""

    def initialize(self, arguments: dict[str, str]) -> None:
        """Load and warm up. Triton reports the model as ready only when this has returned."""
        self.triton = importlib.import_module("triton_python_backend_utils")
        config = json.loads(arguments["model_config"])
        name = arguments["model_name"]
        self.warnings = WarningLog(lambda text: self.triton.Logger.log_warn(f"{name}: {text}"))
        (kind,) = (one["data_type"] for one in config["input"] if one["name"] == INPUT)
        self.dtype = np.dtype(next(dtype for dtype, known in TYPES.items() if known == kind))
        self.like: Array = np.empty(0)  # lies where batches are judged
        backend = "cpu"
        if arguments["model_instance_kind"] == "GPU":
            backend = backends.resolve("cuda")
            cupy = importlib.import_module("cupy")
            with cupy.cuda.Device(int(arguments["model_instance_device_id"])):
                self.like = cupy.empty(1)
        path = Path(arguments["model_repository"], arguments["model_version"], DETECTOR_FILE)
        self.detector = Detector.load(path, backend=backend)
        with device_of(self.like):
            self._warm_up(config["max_batch_size"])
        self.watchdog = quirks.Watchdog(name, path)

    def finalize(self) -> None:
        self.watchdog.dismiss()

    def _warm_up(self, max_images: int) -> None:
        examples = _examples(self.detector.shape, self.dtype)
        self.detector.warm_up(to_device_of(examples[:1], self.like))
        count = min(max_images, max(2, _MAX_WARM_UP_PIXELS // examples[0].size))
        for batch in (*examples[:, None], examples[np.arange(count) % len(examples)]):
            self._judge([batch[:1], batch[1:]])

    def _images_of(self, request: Any) -> Array:
        tensor = self.triton.get_input_tensor_by_name(request, INPUT)
        if tensor is None:
            raise ValueError(f"the request has no input {INPUT!r}")
        images = np.from_dlpack(tensor) if tensor.is_cpu() else adopt(tensor, INPUT)
        if images.shape[1:] != self.detector.shape or images.dtype != self.dtype:
            height, width = self.detector.shape
            raise ValueError(
                f"{INPUT} is {images.dtype} of shape {images.shape}; send {self.dtype} of shape "
                f"(N, {height}, {width})"
            )
        return images

    def _judge(self, parts: list[Array]) -> tuple[list[list[Array]], list[Misfit]]:
        """Return each part's outputs, and the misfits about all."""
        if all(isinstance(part, np.ndarray) for part in parts):  # Then they go up in one copy.
            batch = to_device_of(np.concatenate(parts), self.like)
        else:
            batch = namespace(self.like).concatenate(
                [to_device_of(part, self.like) for part in parts]
            )
        result, misfits = self.detector._judge(batch)
        columns = [getattr(result, name)[:, None] for name in OUTPUTS]
        wait_for(batch)  # Triton reads the outputs on a stream of its own.
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        return [[column[a:b] for column in columns] for a, b in itertools.pairwise(ends)], misfits

    def _responses(self, parts: list[Array]) -> list[Any]:
        try:
            outputs, misfits = self._judge(parts)
        except Exception as error:
            if len(parts) == 1:
                return [self._failure(error)]
            return [self._responses([part])[0] for part in parts]  # Only the one at fault fails.
        self.warnings.add(misfits)
        return [self._answer(arrays) for arrays in outputs]

    def _answer(self, arrays: list[Array]) -> Any:
        tensors = [
            self.triton.Tensor.from_dlpack(name, quirks.for_output(array))
            for name, array in zip(OUTPUTS, arrays, strict=True)
        ]
        return self.triton.InferenceResponse(output_tensors=tensors)

    def _failure(self, error: Exception) -> Any:
        return self.triton.InferenceResponse(
            output_tensors=[], error=self.triton.TritonError(str(error))
        )

    def execute(self, requests: list[Any]) -> list[Any]:
        responses: dict[int, Any] = {}
        parts: dict[int, Array] = {}
        with device_of(self.like):
            for number, request in enumerate(requests):
                try:
                    parts[number] = self._images_of(request)
                except Exception as error:
                    responses[number] = self._failure(error)
            if parts:
                responses.update(zip(parts, self._responses(list(parts.values())), strict=True))
        return [responses[number] for number in range(len(requests))]
