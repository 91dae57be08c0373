import itertools
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import gpu_percolation as gp
from gpu_percolation._calibration import simulation
from gpu_percolation._labelling import cpu, oracle
from gpu_percolation._labelling.lattice import Lattice
from tests.helpers import all_images, assert_rate_at_least, assert_rate_at_most

# Random123's known answers for Philox4x32-10: counter, key, result.
VECTORS = [
    ("0 0 0 0", "0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
    (
        "ffffffff ffffffff ffffffff ffffffff",
        "ffffffff ffffffff",
        "408f276d 41c83b0e a20bc7c6 6d5451fd",
    ),
    (
        "243f6a88 85a308d3 13198a2e 03707344",
        "a4093822 299f31d0",
        "d16cfe09 94fdcceb 5001e420 24126ea1",
    ),
]


@pytest.mark.parametrize("vector", VECTORS)
def test_the_generator_gives_its_published_answers(vector):
    counter, key, expected = ([int(word, 16) for word in part.split()] for part in vector)
    assert list(map(int, oracle.philox(counter, key))) == expected


def test_p_is_resolved_to_the_last_of_32_bits(backend):
    for trial in range(3):
        number = int(oracle.uniforms((1, 1), 9, trial)[0, 0])
        sizes = [
            gp.calibrate((1, 1), level / 2**32, trials=3, seed=9, backend=backend).sizes[trial]
            for level in (number, number + 1)
        ]
        assert sizes == [0, 1]


@pytest.mark.parametrize(
    ("shape", "p", "connectivity"),
    [((67, 130), 0.39, 4), ((33, 64), 0.5, 6), ((5, 31), 1, 8), ((9, 9), 0, 4)],
)
def test_every_backend_draws_the_same_images(backend, shape, p, connectivity, rng):
    for exclude in (None, rng.random(shape) < 0.1):
        options = {"trials": 6, "seed": 2**64 - 3, "connectivity": connectivity, "exclude": exclude}
        expected = gp.calibrate(shape, p, backend="numpy", **options).sizes
        np.testing.assert_array_equal(
            gp.calibrate(shape, p, backend=backend, **options).sizes, expected
        )


def test_trials_keep_their_numbers_across_chunks_and_past_32_bits(backend, monkeypatch):
    if backend == "cuda":
        monkeypatch.setattr("gpu_percolation._runtime.cuda.chunks.MAX_TILES", 3)
    job = Lattice((20, 30)), 2**31, 5, range(2**32 - 4, 2**32 + 4)
    np.testing.assert_array_equal(oracle.simulate.on(backend)(*job), oracle.simulate(*job))


def test_threads_chunks_executors_and_length_change_nothing(monkeypatch):
    sizes = gp.calibrate((50, 50), 0.4, trials=900).sizes
    assert not np.array_equal(gp.calibrate((50, 50), 0.4, trials=900, seed=1).sizes, sizes)
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(
            gp.calibrate((50, 50), 0.4, trials=900, executor=pool).sizes, sizes
        )
    monkeypatch.setitem(simulation._STEP_PIXELS, "cpu", 40_000)
    with gp.thread_limit(1):
        np.testing.assert_array_equal(gp.calibrate((50, 50), 0.4, trials=500).sizes, sizes[:500])


def test_memory_holds_little_but_the_results():
    gp.calibrate((32, 32), 0.3, trials=50_000)
    tracemalloc.start()
    sizes = gp.calibrate((32, 32), 0.3, trials=400_000).sizes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sizes.nbytes + 4e6


def test_the_papers_setting():
    null = gp.calibrate((450, 450), 0.390591, trials=10_000)
    assert null.sizes.mean() == pytest.approx(87.98, abs=4 * 14.51 / 100)
    assert null.critical_size(0.05) == pytest.approx(116, abs=2)
    estimate = null.estimate(0.01)
    assert estimate.low <= 135 <= estimate.high


def assert_follows(sizes, chances):
    possible = chances > 0
    counts = np.bincount(sizes, minlength=len(chances))
    assert not counts[~possible].any()
    assert (
        possible.sum() == 1
        or stats.chisquare(counts[possible], chances[possible] * len(sizes)).pvalue > 1e-4
    )


@pytest.mark.parametrize(
    ("connectivity", "masked"), list(itertools.product([4, 6, 8], [False, True]))
)
def test_distributions_match_full_enumeration(connectivity, masked):
    exclude = np.zeros((3, 3), bool)
    exclude[1, 2] = masked
    images = all_images(3)[~all_images(3)[:, exclude].any(axis=1)]
    largest, black = (
        gp.largest_cluster(images, 1, connectivity=connectivity, backend="numpy"),
        images.sum(axis=(1, 2)),
    )
    sites, options = 9 - masked, {"trials": 3000, "connectivity": connectivity, "exclude": exclude}
    by_p, *by_count = gp.calibrate_sweep((3, 3), [0.55], black_counts=range(sites + 1), **options)
    for null in (by_p, gp.calibrate((3, 3), 0.55, **options)):
        assert_follows(null.sizes, np.bincount(largest, 0.55**black * 0.45 ** (sites - black)))
    for count, null in enumerate(by_count):
        chances = np.bincount(largest[black == count]) / (black == count).sum()
        assert_follows(null.sizes, chances)
        assert_follows(
            cpu.simulate(Lattice((3, 3), connectivity, exclude), 2**31, 0, range(3000), count),
            chances,
        )


def test_p_values_are_valid_with_few_trials():
    nulls = [gp.calibrate((16, 16), 0.6, trials=20, seed=seed).sizes for seed in range(1500)]
    p_values = np.array(
        [gp.Calibration(Lattice((16, 16)), 0.6, None, 0, n[:19]).p_value(n[19]) for n in nulls]
    )
    assert p_values.min() == 1 / 20
    assert_rate_at_most(p_values <= 0.1, 0.1)
    assert_rate_at_least(p_values <= 0.1, 0.08)
