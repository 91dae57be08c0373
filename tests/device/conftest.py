import numpy as np
import pytest

import gpu_percolation as gp
from tests.device.helpers import SHAPE


@pytest.fixture
def images(rng):
    """Six frames of noise, with an object in every other one."""
    noise = rng.normal(0, 1.8, (6, *SHAPE)).astype(np.float32)
    noise[::2] += gp.square(SHAPE, 30)
    return noise


@pytest.fixture
def stream(cupy):
    """A current stream that is not ordered with any other."""
    with cupy.cuda.Stream(non_blocking=True) as stream:
        yield stream
    stream.synchronize()
