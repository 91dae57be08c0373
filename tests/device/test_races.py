"""The same hard images again and again, against the CPU backend.

A race shows on a real GPU only when many blocks run at once, and then only now and then. With
--large these cases fill one. The emulator runs them small, with a new schedule at each repeat.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

import gpu_percolation as gp
from gpu_percolation._labelling import oracle
from gpu_percolation._labelling.engine import Engine
from gpu_percolation._labelling.lattice import CRITICAL_P
from gpu_percolation._runtime.batch import Batch
from gpu_percolation._support.arrays import to_host
from gpu_percolation._video.stages.clusters import largest_clusters
from tests import cameras, emulator
from tests.shapes import PATTERNS

connectivities = pytest.mark.parametrize("connectivity", [4, 6, 8])


class Load(NamedTuple):
    shape: tuple[int, int]
    images: int
    repeats: int


@pytest.fixture
def load(large):
    return Load((2161, 3843), 4, 50) if large else Load((67, 131), 2, 2)


def assert_always(on_gpu, expected, load):
    """Compare each repeat on the host, since a mismatch must not hide behind another kernel."""
    for repeat in range(load.repeats):
        with emulator.machine.scheduled(seed=repeat, strict=True):
            answer = on_gpu()
        for got, wanted in zip(answer, expected, strict=True):
            wrong = np.count_nonzero(to_host(got) != wanted)
            assert not wrong, f"{wrong} of {np.size(wanted)} values differ in repeat {repeat}"


def assert_clusters_agree(cupy, host, threshold, load, **options):
    def measure(images, backend):
        sizes = gp.largest_cluster(images, threshold, backend=backend, **options)
        return sizes, gp.label(images, threshold, backend=backend, **options)

    images = cupy.asarray(host)
    assert_always(lambda: measure(images, "cuda"), measure(host, "cpu"), load)


@connectivities
def test_critical_noise(cupy, connectivity, load, rng):
    """At the critical share, clusters are long and thin, and every union counts."""
    host = rng.random((load.images, *load.shape), np.float32)
    assert_clusters_agree(cupy, host, 1 - CRITICAL_P[connectivity], load, connectivity=connectivity)


def test_one_root_that_every_block_adds_to(cupy, load, rng):
    host = rng.integers(0, 100, (load.images, *load.shape), np.uint8)
    host[0] = 99
    assert_clusters_agree(cupy, host, 25, load)


@pytest.mark.parametrize("connectivity", [4, 8])
def test_long_chains_of_unions(cupy, connectivity, load):
    host = np.array([draw(*load.shape) for draw in PATTERNS.values()])
    assert_clusters_agree(cupy, host, 1, load, connectivity=connectivity)


def test_blocks_that_leave_early(cupy, load, rng):
    host = rng.random((load.images, *load.shape), np.float32)
    images, whole = cupy.asarray(host), gp.largest_cluster(host, 0.42, backend="cpu")
    stops = [20, int(whole.min()), int(whole.max()) + 1]
    expected = [np.minimum(whole, stop) for stop in stops]
    assert_always(
        lambda: [gp.largest_cluster(images, 0.42, stop_at=stop) for stop in stops], expected, load
    )


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_order_statistics(cupy, dtype, load, rng):
    host = rng.normal(100, 3, (load.images, *load.shape)).astype(dtype)
    images, expected = cupy.asarray(host), oracle.rank.on("cpu")(Batch(host), [0.1, 0.39])
    assert_always(lambda: oracle.rank.on("cuda")(Batch(images), [0.1, 0.39]), expected, load)


def test_tables_of_clusters(cupy, load, rng):
    host = rng.integers(0, 100, (load.images, *load.shape), np.uint8)
    # Whole numbers add exactly, in any order.
    names = ("image", "label", "size", "box", "centroid", "peak", "mass")

    def columns(images, backend):
        table = gp.clusters(images, 41, min_size=3, backend=backend)
        return [getattr(table, name) for name in names]

    images = cupy.asarray(host)
    assert_always(lambda: columns(images, "cuda"), columns(host, "cpu"), load)


@pytest.mark.parametrize("options", [{"multiscale": True}, {"flatten": True}], ids=str)
def test_a_detectors_steps_and_its_check(options, cupy, load, rng):
    """Rounding differs from the CPU's, so each repeat is compared with the first."""
    images = cupy.asarray(rng.normal(100, 3, (1, *load.shape)).astype(np.uint8))
    test = gp.Detector(load.shape, trials=200, alpha=0.1, **options)._test
    engine = Engine("cuda", 4)

    def results():
        result = test.evaluate(Batch(images), engine, may_wait=True)
        diagnostics = test.diagnose(Batch(images), result, engine)
        return result.prepared.images, result.p_value, cupy.nan_to_num(diagnostics)

    assert_always(results, list(map(to_host, results())), load)


def test_the_adaptive_steps(cupy, load, rng):
    """A gap, a mosaic, bands, blur and a plain object make every kernel do its work."""
    shape = load.shape if load.shape[0] > 200 else (56, 100)
    scene = cameras.square(rng, shape, 12, 9)
    image = cameras.blur(1)(rng, scene) + rng.normal(size=(shape[0], 1)) + np.indices(shape)[1] % 2
    image[:, :9] = 0
    images, engine = cupy.asarray(image[None], np.float32), Engine("cuda", 4)
    test = gp.Detector(shape, adaptive=True)._test
    test.rule = replace(test.rule, recipe_name="texture")  # which is always whitened

    def results():
        result = test.evaluate(Batch(images), engine, may_wait=True)
        scores = cupy.nan_to_num(result.residual.images)
        return scores, result.p_value, test.diagnose(Batch(images), result, engine)

    assert_always(results, list(map(to_host, results())), load)


def test_simulation(cupy, load):
    def sizes(backend):
        return [gp.calibrate(load.shape, 0.58, trials=4 * load.images, backend=backend).sizes]

    assert_always(lambda: sizes("cuda"), sizes("cpu"), load)


def test_the_largest_clusters_of_a_frame(cupy, load, rng):
    marks = (rng.random(load.shape) < 0.55).astype(np.uint8)

    def table(backend, image):
        return [largest_clusters.on(backend)(image, 1, 4)]

    assert_always(lambda: table("cuda", cupy.asarray(marks)), table("cpu", marks), load)


def test_streams_that_run_at_once(cupy, load, rng):
    host = rng.random((load.images, *load.shape), np.float32)
    images, thresholds = cupy.asarray(host, blocking=True), [0.39, 0.41, 0.43, 0.6]
    streams = [cupy.cuda.Stream(non_blocking=True) for _ in thresholds]

    def on_all_streams():
        sizes = []
        for stream, threshold in zip(streams, thresholds, strict=True):
            with stream:
                sizes.append(gp.largest_cluster(images, threshold))
        return [size.get(stream) for size, stream in zip(sizes, streams, strict=True)]

    expected = [gp.largest_cluster(host, threshold, backend="cpu") for threshold in thresholds]
    assert_always(on_all_streams, expected, load)


def test_host_batches_through_pinned_buffers(cupy, load, rng, monkeypatch):
    from gpu_percolation._runtime.cuda import chunks

    host = rng.random((2 * load.images + 1, *load.shape), np.float32)
    monkeypatch.setattr(chunks, "MAX_HOST_BYTES", host[0].nbytes + 8)
    expected = [gp.largest_cluster(host, 0.41, backend="cpu")]
    assert_always(lambda: [gp.largest_cluster(host, 0.41, backend="cuda")], expected, load)
