"""PyTorch's tensors on side streams: real ones on a real GPU, and a stand-in's on the emulator."""

import warnings

import numpy as np
import pytest

import gpu_percolation as gp
from tests.conftest import REAL_GPU
from tests.device.helpers import SHAPE, masked_detector, sizes_of, stall
from tests.helpers import unavailable


@pytest.fixture
def torch(cupy):
    if not REAL_GPU:
        from tests.device import torch_stand_in

        return torch_stand_in
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    if not torch.cuda.is_available():
        pytest.skip("this build of PyTorch cannot use the GPU")
    return torch


def by_address(cupy, stream):
    """The manual's way for PyTorch before 2.10."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return cupy.cuda.ExternalStream(stream.cuda_stream)


def by_protocol(cupy, stream):
    if not hasattr(stream, "__cuda_stream__"):
        pytest.skip("Stream.from_external needs PyTorch 2.10")
    return cupy.cuda.Stream.from_external(stream)


def test_a_tensor_that_is_still_being_written(torch, cupy, stream, images):
    side = torch.cuda.Stream()
    with torch.cuda.stream(side):
        halves = torch.tensor(images / 2, device="cuda")
        frames = halves * 0
        gp.largest_cluster(frames, 0.5).get()  # Compiling would outlast the stall.
        frames.copy_(halves * 0)
        stall(by_address(cupy, side))
        frames.copy_(halves * 2)
        sizes = gp.largest_cluster(frames[:, 3:, ::2], 0.5)
    np.testing.assert_array_equal(sizes.get(), sizes_of(images[:, 3:, ::2]))


def test_a_temporary_whose_memory_pytorch_would_reuse(torch, cupy, stream, images):
    detector = masked_detector()
    with torch.cuda.stream(torch.cuda.Stream()):
        frames = torch.tensor(images, device="cuda")
        detector.warm_up(frames * 1)
        stall(stream)
        result = detector.detect(frames * 1)
        _others = [frames * 1000 for _ in range(4)]
        torch.cuda.current_stream().synchronize()
    np.testing.assert_array_equal(result.size.get(), detector.detect(images).size)


@pytest.mark.parametrize("share", [by_address, by_protocol])
def test_one_stream_for_both_libraries(share, torch, cupy, images):
    detector, side = masked_detector(), torch.cuda.Stream()
    with torch.cuda.stream(side), share(cupy, torch.cuda.current_stream()) as shared:
        frames = torch.tensor(images, device="cuda")
        detector.warm_up(frames * 1)
        stall(shared)
        sizes = torch.from_dlpack(detector.detect(frames * 1).size) * 2
        assert sizes.tolist() == (2 * detector.detect(images).size).tolist()


def test_a_graph_captured_by_pytorch(torch, cupy, images):
    detector, graph = masked_detector(), torch.cuda.CUDAGraph()
    frames = torch.tensor(0 * images, device="cuda")
    detector.warm_up(frames)
    with torch.cuda.graph(graph), by_address(cupy, torch.cuda.current_stream()):
        result = detector.detect(frames)
    expected = detector.detect(images).size.tolist()
    del detector
    frames.copy_(torch.tensor(images, device="cuda"))
    graph.replay()
    assert torch.from_dlpack(result.size).tolist() == expected


def test_tensors_on_the_host(images):
    try:
        import torch
    except ImportError:
        unavailable("PyTorch is not installed")
    tensor = torch.tensor(images, requires_grad=True)
    np.testing.assert_array_equal(
        gp.largest_cluster(tensor.mT, torch.tensor(0.5)), sizes_of(images)
    )
    np.testing.assert_array_equal(
        gp.Detector(SHAPE, noise=1.8).detect(tensor).size, sizes_of(images)
    )
    negated = torch.complex(tensor, -tensor).conj().imag  # The sign is a flag on the tensor.
    np.testing.assert_array_equal(gp.largest_cluster(negated, 0.5), sizes_of(images))
