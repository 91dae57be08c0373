"""A constant has one home, in Python, from where it reaches the kernels."""

import numpy as np
import pytest

from gpu_percolation._model_check import dependence


@pytest.fixture
def loader(cupy):
    from gpu_percolation._runtime.cuda import loader

    return loader


def test_a_kernel_follows_its_constant(loader, monkeypatch):
    monkeypatch.setattr(dependence, "EDGE_TILE", np.float32(7.25))
    assert "constexpr float EDGE_TILE = 7.25;" in loader.source_of("model_check/diagnostics.cu")


def test_a_wrong_name_is_an_error(loader, monkeypatch):
    monkeypatch.delattr(dependence, "EDGE_TILE")
    with pytest.raises(AttributeError, match="EDGE_TILE"):
        loader.source_of("model_check/diagnostics.cu")
