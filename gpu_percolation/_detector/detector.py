"""The detector that users hold."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._adaptive.modes import adaptive_from_empty_frames, for_real_images
from .._exact.empty_frames import from_empty_frames
from .._exact.independent import for_known_noise, for_unknown_noise
from .._inference.found import Found
from .._inference.options import Options
from .._inference.protocol import DetectionTest
from .._labelling import backends
from .._labelling.engine import Engine
from .._labelling.lazy import map_images
from .._labelling.stack import Stack
from .._labelling.table import Clusters, concatenated, no_clusters
from .._support import archive, checks, misfit, sharing
from .._support.arrays import Array, device_of, is_lazy, namespace, on_device, to_device_of, to_host
from .._support.capture import capturable, explains_capture
from .._support.misfit import Misfit
from . import saving
from .detection import Detection
from .inputs import grey_images
from .runner import Runner

_FIELDS = {"detected": bool, "size": np.int32, "p_value": np.float64}
_VERDICT = np.dtype(list(_FIELDS.items()))


class Detector:
    """A test for images of one shape, calibrated so that empty ones are detected at rate `alpha`.

    One detector can be shared by threads and streams, pickled, and saved.

    Parameters
    ----------
    shape : (height, width)
    adaptive : bool
        The test for real images. It fits each image's own background, correlation and gaps, so it
        takes no `noise`, `threshold`, `min_size`, `multiscale`, `flatten` or `black_share`. Without
        it the tests are exact, but only for independent, identical noise.
    noise : float, scipy.stats distribution or None
        A Gaussian σ or any distribution, in the images' own units. None means unknown: each image
        is thresholded by its own histogram, which is exact for any independent, identical noise.
    alpha : float
        The false-alarm rate for one image.
    threshold : float, optional
        In the images' own units. The default is chosen for power.
    min_size : int, optional
        A critical size of your own, in place of the one that `alpha` gives.
    multiscale : bool
        Test at several smoothing widths, which finds fainter objects. It needs no noise model.
    flatten : bool
        First remove a smooth background, and banding of rows and columns.
    polarity : "bright", "dark" or "either", optional
        The default is "bright", unless `object_level` is below `background_level`.
    background_level, object_level : float
        For known noise: the levels without it. By default the object is 1 above the background
        where σ is between 0.5 and 2.2, and σ above it otherwise.
    black_share : float, optional
        For unknown noise: the share of pixels that pass the threshold, which the paper calls black.
        The default is 0.39 for 4 neighbours.
    check : bool, optional
        Whether `detect`, `label` and `clusters` give a `ModelWarning` when an image does not fit
        the model. The default is yes, except for known noise on a GPU, where looking would
        synchronise.
    connectivity, exclude, backend
        As in `largest_cluster`; `exclude` has shape (H, W).
    trials, seed, cache
        As in `calibrate`.

    Examples
    --------
    >>> image = np.random.default_rng(0).normal(0, 1, (64, 64))
    >>> image[20:40, 20:40] += 1
    >>> bool(Detector(image.shape, adaptive=True).detect(image).detected)
    True
    """

    def __init__(
        self,
        shape: tuple[int, int],
        *,
        noise: Any = None,
        alpha: float = checks.DEFAULT_ALPHA,
        threshold: float | None = None,
        min_size: int | None = None,
        multiscale: bool = False,
        flatten: bool = False,
        polarity: str | None = None,
        background_level: float = 0.0,
        object_level: float | None = None,
        black_share: float | None = None,
        check: bool | None = None,
        connectivity: int = 4,
        exclude: Any = None,
        backend: str = "auto",
        trials: int | None = None,
        seed: int = 0,
        cache: archive.PathLike | None = None,
        adaptive: bool = False,
    ) -> None:
        options = Options.checked(
            shape,
            alpha=alpha,
            threshold=threshold,
            min_size=min_size,
            adaptive=adaptive,
            multiscale=multiscale,
            flatten=flatten,
            polarity=polarity,
            black_share=black_share,
            connectivity=connectivity,
            exclude=exclude,
            backend=backend,
            trials=trials,
            seed=seed,
            cache=cache,
        )
        if adaptive and noise is not None:
            raise ValueError("adaptive measures each image's own noise; leave out noise")
        test: DetectionTest
        if noise is not None:
            test = for_known_noise(options, noise, background_level, object_level)
        elif background_level != 0 or object_level is not None:
            raise ValueError(
                "background_level and object_level are for known noise; give noise too, or leave "
                "them out and choose a polarity"
            )
        elif adaptive:
            test = for_real_images(options)
        else:
            test = for_unknown_noise(options)
        self._runner = Runner(test)
        self._backend = backend
        self._check = check

    @classmethod
    def _around(cls, runner: Runner, backend: str, check: bool | None) -> "Detector":
        detector = cls.__new__(cls)
        detector._runner = runner
        detector._backend = backends.check_name(backend)
        detector._check = check
        return detector

    @classmethod
    def from_empty(
        cls,
        frames: Any,
        *,
        alpha: float = checks.DEFAULT_ALPHA,
        threshold: float | None = None,
        min_size: int | None = None,
        multiscale: bool = False,
        flatten: bool = False,
        polarity: str | None = None,
        black_share: float | None = None,
        connectivity: int = 4,
        exclude: Any = None,
        backend: str = "auto",
        trials: int | None = None,
        seed: int = 0,
        adaptive: bool = False,
        check: bool | None = None,
    ) -> "Detector":
        """Calibrate on your own empty images, which covers correlation, patterns and hot pixels.

        Some of the frames, usually a third, give the fixed pattern, and only the others the null
        distribution. With fewer than about 1 / alpha frames, even one, that comes from simulated
        noise of the same spectrum and histogram, and `approximate` is true. With a `threshold`,
        no pattern is subtracted.

        With `adaptive`, the frames may differ, as crops of a textured surface do. With fewer
        than about 1 / alpha of them it warns, and keeps the adaptive test's own table.

        Parameters
        ----------
        frames : (N, H, W) array, or a path
        alpha, threshold, min_size, multiscale, flatten, polarity, black_share, connectivity,
        exclude, backend, trials, seed, adaptive, check
            As in `Detector`.

        Returns
        -------
        Detector
            For images of the frames' shape.

        Examples
        --------
        >>> frames = np.random.default_rng(0).normal(100, 3, (90, 40, 40))
        >>> Detector.from_empty(frames).method
        'empty frames'
        """
        whole = Stack.of(grey_images(frames))
        if not whole.images.size:
            raise ValueError("frames is empty; pass at least one empty image")
        options = Options.checked(
            whole.images.shape[-2:],
            alpha=alpha,
            threshold=threshold,
            min_size=min_size,
            adaptive=adaptive,
            multiscale=multiscale,
            flatten=flatten,
            polarity=polarity,
            black_share=black_share,
            connectivity=connectivity,
            exclude=exclude,
            backend=backend,
            trials=trials,
            seed=seed,
            cache=None,
        )
        with device_of(whole.images):
            batch = whole.excluding(options.lattice.exclude).in_one_batch()
            mode = adaptive_from_empty_frames if adaptive else from_empty_frames
            return cls._around(Runner(mode(options, batch)), backend, check)

    @classmethod
    def load(
        cls,
        path: archive.PathLike,
        *,
        backend: str = "auto",
        check: bool | None = None,
        cache: archive.PathLike | None = None,
    ) -> "Detector":
        """Read a saved detector, or raise `SavedFileError` with the reason.

        Parameters
        ----------
        path : str or path
        backend, check
            As in `Detector`.
        cache : a folder, optional
            For any tables that images with ties still need, as in `calibrate`.

        Returns
        -------
        Detector

        Examples
        --------
        >>> detector = Detector.load("camera.npz", check=False)  # doctest: +SKIP
        """
        return cls._around(Runner(saving.read(path, cache)), backend, check)

    def save(self, path: archive.PathLike) -> None:
        """Write the detector to the file `path`, atomically.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> Detector((40, 40), noise=0.5).save("camera.npz")  # doctest: +SKIP
        """
        saving.write(path, self._test)

    @property
    def _test(self) -> DetectionTest:
        return self._runner.test

    @property
    def shape(self) -> tuple[int, int]:
        return self._test.lattice.shape

    @property
    def alpha(self) -> float:
        return self._test.rule.alpha

    @property
    def threshold(self) -> float | None:
        """The threshold in the images' units, or None if each image gets its own."""
        return self._test.threshold

    @property
    def critical_size(self) -> int | None:
        """The least size that is detected.

        Ties in unknown noise move it, and each further scale or polarity has its own. It is None
        for the adaptive test, which weighs clusters, and for a fixed threshold in unknown noise,
        where it follows each image's black count.
        """
        return self._test.rule.critical_size

    @property
    def method(self) -> str:
        """Where the p-values come from, as in `Detection`."""
        return self._test.method

    @property
    def approximate(self) -> bool:
        """Whether the false-alarm rate is only near alpha, as in `Detection`."""
        return self._test.approximate

    def __repr__(self) -> str:
        names = ("shape", "alpha", "threshold", "critical_size", "method")
        return f"Detector({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    def _prepare(self, images: Any, outlines: bool = False) -> tuple[Stack, Engine, bool]:
        """Return the checked images, the backend for them, and whether to check the model."""
        stack = self._runner.stack(grey_images(images, self.shape))
        unchecked = on_device(stack.images) and self._test.only_labels
        check = not unchecked if self._check is None else self._check
        backend = self._backend
        if backend != "numpy" and not self._test.runs_on_device(outlines):
            backend = "cpu"
        return stack, Engine.choose(backend, stack.images, self._test.lattice.connectivity), check

    def _judge(self, images: Any) -> tuple[Detection, list[Misfit]]:
        """Do the work of `detect`, and return the misfits instead of warning of them."""
        stack, engine, check = self._prepare(images)
        misfits = list[Misfit]()

        def judge() -> list[Array]:
            verdicts = self._runner.verdicts(stack, engine, check)
            misfits.extend(verdicts.misfits)
            return [verdicts.detected, verdicts.size, verdicts.p_value]

        runner = self._runner
        arrays = capturable(stack.images, judge, reads=(stack, runner), reserve=runner.reserve)
        detected, size, p_value = (array[()] for array in arrays)
        return Detection(detected, size, p_value, self.method, self.approximate), misfits

    @explains_capture
    def detect(self, images: Any) -> Detection:
        """Judge images of shape (H, W) or (..., H, W): on the host, on a GPU, or a Dask array.

        With device input, the call is queued on the current stream once `warm_up` has run. Only
        the model check waits, once.

        Parameters
        ----------
        images : array, Pillow image or path
            (..., H, W, 3) and (..., H, W, 4) are colour, of which the brightness is judged. A path
            is read by `read`.

        Returns
        -------
        Detection
            Its arrays have shape (...), and lie where the images do.

        Examples
        --------
        >>> detector = Detector((40, 40), noise=0.5, check=False)
        >>> bool(detector.detect(square((40, 40), 20)))
        True
        """
        if is_lazy(images):
            images = grey_images(images, self.shape)
            self._runner.check_shape(images.shape)
            rows = map_images(functools.partial(_verdicts_as_rows, self), _VERDICT, images)
            detected, size, p_value = (rows[name] for name in _FIELDS)
            return Detection(detected, size, p_value, self.method, self.approximate)
        result, misfits = self._judge(images)
        misfit.warn_of(misfits, result.size.size)
        return result

    def _unchecked(self) -> "Detector":
        return self._around(self._runner, self._backend, check=False)

    def warm_up(self, example: Any = None) -> None:
        """Simulate, compile and upload all that `detect` needs for images like the example.

        Its dtype and its kind of memory matter. Without one, that is float32 on the host. Where
        `detect` can be captured in a CUDA graph, this also sets aside the memory for one capture
        of a batch like the example.

        Parameters
        ----------
        example : array, optional
            Images as in `detect`. Their values do not matter.

        Examples
        --------
        >>> Detector((40, 40), noise=0.5).warm_up(example=np.zeros((8, 40, 40), np.float32))
        """
        if example is None:
            example = np.random.default_rng(0).random(self.shape, np.float32)
        images = grey_images(example, self.shape)
        self._test.warm_up(on_host=not (is_lazy(images) or on_device(images)))
        if is_lazy(images):
            return
        if self._backend == "auto" and not on_device(images) and images.size <= backends.CPU_PIXELS:
            # A larger batch would go to a GPU, if there is one.
            self._around(self._runner, backends.resolve("auto"), self._check)._judge(images)
        self._judge(images)  # Its misfits are dropped: an example need not be noise.
        if on_device(images) and self._test.runs_on_device(outlines=False):
            with self._runner.reserve.measuring(images):
                self._unchecked().detect(images)

    def _found(self, stack: Stack, engine: Engine, check: bool) -> Iterator[tuple[int, Found]]:
        """Yield the number and the objects of each detected image, and then warn of any misfits."""
        misfits: list[Misfit] = []
        yield from self._runner.found(stack, engine, check, misfits)
        misfit.warn_of(misfits, math.prod(stack.leading))

    @explains_capture
    def label(self, images: Any) -> Array:
        """Return label images of the detected clusters. Those of different scales are joined.

        Parameters
        ----------
        images
            As in `detect`.

        Returns
        -------
        int32 array of the images' shape
            0 outside the detected clusters, which are numbered from 1 in each image.

        Examples
        --------
        >>> detector = Detector((40, 40), noise=0.5, check=False)
        >>> int(detector.label(square((40, 40), 20)).sum())
        400
        """
        stack, engine, check = self._prepare(images, outlines=True)
        with device_of(stack.images):
            labels = namespace(stack.images).zeros(
                (math.prod(stack.leading), *self.shape), np.int32
            )
            for number, found in self._found(stack, engine, check):
                labels[number] = to_device_of(found.labels, labels)
            return labels.reshape(stack.images.shape)

    @explains_capture
    def clusters(self, images: Any, *, pixels: bool = False) -> Clusters:
        """Return the table of the detected clusters, numbered as by `label`: the paper's Step 2.

        Parameters
        ----------
        images
            As in `detect`.
        pixels : bool
            Whether to add each cluster's coordinates.

        Returns
        -------
        Clusters
            With each cluster's own `p_value`.

        Examples
        --------
        >>> detector = Detector((40, 40), noise=0.5, check=False)
        >>> detector.clusters(square((40, 40), 20)).box.tolist()
        [[10, 10, 30, 30]]
        """
        stack, engine, check = self._prepare(images, outlines=True)
        with device_of(stack.images):
            every = self._found(stack, engine, check)
            tables = [found.table(number, pixels) for number, found in every]
            return concatenated([no_clusters(stack.images, pixels, with_p_values=True), *tables])


def _verdicts_as_rows(detector: Detector, images: Array) -> Array:
    result, misfits = detector._judge(images)
    for message in misfit.by_message(misfits):  # A block does not know its images' numbers.
        sharing.warn_caller(message)
    rows = np.empty(images.shape[:-2], _VERDICT)
    for name in _FIELDS:
        rows[name] = to_host(getattr(result, name))
    return rows


def detect(images: Any, *, select: str | int | None = None, **options: Any) -> Detection:
    """Build a `Detector` with these options for the images' shape, and run it.

    The result is true if any image is detected.

    Parameters
    ----------
    images : array, Pillow image or path
        Of shape (H, W) or (..., H, W). A last axis of 3 or 4 is colour. A path is read by `read`.
    select : str or int, optional
        For a path: one HDU, data set or channel.
    **options
        Those of `Detector`. For real images, pass ``adaptive=True``.

    Returns
    -------
    Detection

    Examples
    --------
    >>> image = np.random.default_rng(1).normal(0, 1, (64, 64))
    >>> bool(detect(image)), bool(detect(image + square((64, 64), 30)))
    (False, True)
    """
    images = grey_images(images, select=select)
    shape = images.shape
    if not math.prod(shape[-2:]):
        raise ValueError(f"images has shape {shape}; each image needs at least one pixel")
    return Detector(shape[-2:], **options).detect(images)
