import numpy as np
import pytest

import gpu_percolation as gp
from tests.helpers import assert_rate_at_most

RING = np.abs(np.hypot(*(np.indices((32, 32)) - 16)) - 11) > 4


@pytest.mark.parametrize(
    ("shape", "p", "connectivity", "exclude"),
    [
        ((32, 32), 0.39, 4, None),
        ((4, 250), 0.47, 4, None),
        ((30, 30), 0.3, 6, None),
        ((32, 32), 0.28, 8, RING),
    ],
)
@pytest.mark.slow
def test_the_bound_is_safe_and_tight_beside_brute_force(shape, p, connectivity, exclude):
    options = {"connectivity": connectivity, "exclude": exclude}
    brute = np.sort(gp.calibrate(shape, p, trials=4_000_000, seed=5, **options).sizes)
    few = gp.calibrate(shape, p, trials=100, **options)
    for alpha in (1e-3, 1e-4, 1e-5):
        size, _, _, method = few.estimate(alpha)
        assert method == "tail bound"
        assert_rate_at_most(brute >= size, alpha)
        expected = alpha * len(brute)
        assert size <= 1.05 * (brute[-int(expected - 2 * expected**0.5)] + 1)


def test_p_values_reach_far_and_agree_with_critical_sizes():
    null = gp.calibrate((450, 450), 0.390591, trials=300)
    assert null.critical_size(1e-4) == pytest.approx(192, abs=4)
    for alpha in (0.2, 0.05, 1e-3, 1e-9):
        size = null.critical_size(alpha)
        assert null.p_value(size) <= alpha < null.p_value(size - 1)
    values = null.p_value(np.arange(2000))
    assert values[0] == 1 and (np.diff(values) <= 0).all() and 0 < values[-1] < 1e-9
    assert (null.p_value_method(90), null.p_value_method(300)) == ("monte carlo", "tail bound")


@pytest.mark.parametrize("p", [1e-6, 0.01, 0.3, 0.55])
def test_a_row_has_an_exact_answer(p):
    """In one row, a run of s starts at the first pixel or after a white one."""
    length = 100_000
    exact = next(s for s in range(99) if p**s * (1 + (length - s) * (1 - p)) <= 1e-9)
    assert exact <= gp.calibrate((1, length), p, trials=10).critical_size(1e-9) <= exact + 1


def test_near_the_critical_share_the_bound_is_the_last_resort():
    null = gp.calibrate((20, 20), 0.55, trials=100)
    assert (null.estimate(0.05).method, null.estimate(1e-6).method) == ("monte carlo", "tail bound")
    size = null.critical_size(1e-6)
    assert null.p_value(size, tail=True) <= 1e-6 < null.p_value(size) == 1 / 101


def test_what_cannot_be_resolved_says_how_many_trials_it_needs():
    with pytest.raises(ValueError, match="at least 999,999 trials"):
        gp.calibrate((32, 32), 0.6, trials=100).critical_size(1e-6)
    with pytest.raises(ValueError, match="the limit is 1e-12"):
        gp.calibrate((32, 32), 0.2, trials=100).critical_size(1e-20)


@pytest.mark.parametrize("noise", [1.8, None])
def test_a_detector_takes_the_bound_by_itself(noise, rng):
    detector = gp.Detector((64, 64), noise=noise, alpha=1e-7, check=False)
    result = detector.detect(rng.normal(0, 1.8, (64, 64)) + 4 * gp.square((64, 64), 30))
    assert result.detected and result.p_value <= 1e-7 and result.method == "tail bound"
