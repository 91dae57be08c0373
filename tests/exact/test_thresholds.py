import numpy as np
import pytest
from scipy import stats

import gpu_percolation as gp
from gpu_percolation._exact.known_noise import noise_model


def test_step_0_at_the_papers_setting():
    assert gp.feasible_interval(1.8) == pytest.approx((-0.4223, 0.5777), abs=1e-4)
    assert gp.choose_threshold(1.8) == 0.5
    assert gp.choose_threshold(1.8, criterion="distance") == pytest.approx(0.5777, abs=1e-4)
    assert gp.choose_threshold(1.8, criterion="sign") == pytest.approx(0.0777, abs=1e-3)


@pytest.mark.parametrize(("connectivity", "critical"), [(4, 0.5927), (6, 0.5), (8, 0.4073)])
@pytest.mark.parametrize(
    "noise",
    [stats.norm(0, 0.1), stats.norm(0, 9), stats.cauchy(), stats.expon(), stats.poisson(0.5)],
)
@pytest.mark.parametrize("level", [11, 9])
def test_the_default_is_feasible(noise, connectivity, critical, level):
    threshold = gp.choose_threshold(
        noise, background_level=10, object_level=level, connectivity=connectivity
    )
    share = noise.sf if level > 10 else noise.cdf
    assert share(threshold - 10) < critical < share(threshold - level)


def test_an_atom_at_the_threshold_is_black():
    assert noise_model(stats.poisson(0.5)).at_least(np.array([1, 0.5])) == pytest.approx(
        1 - np.exp(-0.5)
    )


def test_infeasible_thresholds_warn():
    gp.Detector((16, 16), noise=2.13, threshold=0.5)
    with pytest.warns(gp.ModelWarning, match="not feasible.*choose one between"):
        gp.Detector((16, 16), noise=2.14, threshold=0.5)
    with pytest.warns(gp.ModelWarning, match="no threshold is feasible"):
        gp.choose_threshold(stats.rv_discrete(values=([0, 5], [0.5, 0.5])), connectivity=6)
