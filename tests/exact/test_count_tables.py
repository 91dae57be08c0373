"""Ties move an image's black count. Every count has a valid table, and none causes a stall."""

import collections
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import ndimage

import gpu_percolation as gp
from gpu_percolation._calibration import simulation
from gpu_percolation._exact import count_tables
from gpu_percolation._labelling.oracle import NEIGHBOURS
from gpu_percolation._support import cache
from tests.helpers import assert_rate_at_least, assert_rate_at_most

SHAPE = (48, 64)


@pytest.fixture
def simulated(monkeypatch):
    """How often each black count has been simulated, in a process that remembers none."""
    counts, simulate = collections.Counter(), simulation.simulate

    def counting(lattice, p, black_count, *others):
        counts[black_count] += 1
        return simulate(lattice, p, black_count, *others)

    monkeypatch.setattr(simulation, "simulate", counting)
    monkeypatch.setattr(cache, "_recent", collections.OrderedDict())
    return counts


@pytest.fixture
def tied(rng):
    """Rounded noise on many levels, sparse counts and binary images."""
    levels = 100 + np.linspace(0, 1, 14)[:, None, None]
    rounded = np.rint(rng.normal(levels, 3, (14, *SHAPE)))
    counts = [rng.random(SHAPE) < share for share in (0.001, 0.03, 0.2, 0.55, 0.7)]
    return np.array([*rounded, *counts], np.uint8)


@pytest.mark.parametrize("connectivity", [4, 8])
def test_the_rate_holds_at_any_black_share(connectivity, rng):
    detector = gp.Detector(SHAPE, threshold=0.5, connectivity=connectivity, check=False)
    critical = {4: 0.593, 8: 0.407}[connectivity]
    for part in (0.01, 0.03, 0.1, 0.3, 0.5, 0.6, 0.75, 0.85, 0.97, 1.1, 1.25):
        detected = detector.detect(
            rng.random((2000, *SHAPE), np.float32) < part * critical
        ).detected
        assert_rate_at_most(detected, 0.05)
        if 0.5 <= part <= 0.85:  # Elsewhere sizes are too few, or too alike, to come near alpha.
            assert_rate_at_least(detected, 0.03)


@pytest.mark.parametrize("connectivity", [4, 6, 8])
def test_the_numbers_of_shapes_are_right(connectivity):
    steps = np.argwhere(NEIGHBOURS[connectivity]) - 1
    shapes = {frozenset([(0, 0)])}
    for number in count_tables._SHAPES[connectivity][:6]:
        assert len(shapes) == number
        grown = set()
        for shape, step in itertools.product(shapes, steps.tolist()):
            for pixel in {(y + step[0], x + step[1]) for y, x in shape} - shape:
                top, left = min(larger := shape | {pixel})
                grown.add(frozenset((y - top, x - left) for y, x in larger))
        shapes = grown


def test_the_sparse_bound_is_just_above_the_chance(rng):
    images = rng.permuted(np.tile(np.arange(48 * 64) < 40, (8000, 1)), axis=1).reshape(-1, *SHAPE)
    result = gp.detect(images, threshold=0.5, check=False)
    assert result.size[0] == np.bincount(ndimage.label(images[0])[0].ravel())[1:].max()
    bound = result.p_value[result.size == 3][0]
    assert_rate_at_most(result.size >= 3, bound)
    assert_rate_at_least(result.size >= 3, 0.85 * bound)


def test_nothing_is_simulated_after_warm_up_even_when_loaded(simulated, tied, tmp_path):
    detector = gp.Detector(SHAPE, trials=400, check=False)
    expected = gp.Detector(SHAPE, trials=400, check=False).detect(tied).p_value
    detector.warm_up()
    detector.save(tmp_path / "warm")
    assert set(simulated.values()) == {1} and len(simulated) < 35
    simulated.clear()
    cache._recent.clear()
    for one in (detector, gp.Detector.load(tmp_path / "warm", check=False)):
        np.testing.assert_array_equal(one.detect(tied).p_value, expected)
    assert not simulated


def test_a_loaded_detector_can_keep_its_tables_in_a_folder(simulated, tied, tmp_path):
    gp.Detector(SHAPE, trials=400).save(tmp_path / "cold")
    for _ in range(2):
        cache._recent.clear()
        gp.Detector.load(tmp_path / "cold", check=False, cache=tmp_path).detect(tied)
    assert set(simulated.values()) == {1} and len(simulated) > 3


def test_eight_threads_make_each_table_once(simulated, tied):
    detector = gp.Detector(SHAPE, trials=8000, check=False)
    with ThreadPoolExecutor(8) as pool:
        p_values = list(pool.map(lambda _: detector.detect(tied[:14]).p_value, range(8)))
    assert set(simulated.values()) == {1} and len(np.unique(p_values, axis=0)) == 1


@pytest.mark.parametrize(
    "options",
    [{}, {"polarity": "either"}, {"threshold": 1, "min_size": 9}, {"black_share": 0.02}],
    ids=str,
)
def test_the_device_gives_the_hosts_p_values(options, cupy, tied, rng):
    gaps = np.where(rng.random(tied.shape) < 0.1, np.nan, rng.normal(size=tied.shape).round(1))
    detector = gp.Detector(SHAPE, trials=400, check=False, **options)
    for images in (tied, -tied.astype(np.float16), gaps[:3], np.full((1, *SHAPE), np.nan)):
        found, expected = (
            detector.detect(cupy.asarray(images)),
            detector._judge(images)[0],
        )
        for name in ("detected", "size", "p_value"):
            np.testing.assert_array_equal(getattr(found, name).get(), getattr(expected, name))


def test_a_call_that_may_wait_simulates_only_what_it_meets(cupy, simulated, tied):
    detector = gp.Detector(SHAPE, trials=400)
    found = detector._judge(cupy.asarray(tied[:3]))[0]
    assert len(simulated) <= 4
    np.testing.assert_array_equal(found.p_value.get(), detector._judge(tied[:3])[0].p_value)


@pytest.mark.parametrize("warm", [False, True])
def test_an_image_that_is_too_black_to_judge_warns(backend, warm, rng):
    detector = gp.Detector(SHAPE, trials=400, backend=backend)
    if warm:
        detector.warm_up()
    with pytest.warns(gp.ModelWarning, match="no size is significant"):
        detector.detect(rng.random(SHAPE) < 0.97)
