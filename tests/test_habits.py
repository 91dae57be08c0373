"""What a Python user would try without reading the manual."""

import importlib.util

import dask.array
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import gpu_percolation as gp
from tests.helpers import unavailable

SHAPE = (40, 50)
EMPTY = np.zeros(SHAPE, np.float32)
SQUARE = gp.square(SHAPE, 20)
KNOWN = {"noise": 0.5, "check": False}


def test_a_result_is_true_if_anything_was_detected():
    assert not gp.detect(EMPTY, **KNOWN) and gp.detect([EMPTY, SQUARE], **KNOWN)
    assert not gp.detect(np.empty((0, *SHAPE)), **KNOWN)


def test_colour_is_one_image_as_it_is_in_a_file(tmp_path, rng):
    rgb = (rng.normal(100, 9, (*SHAPE, 3)) + 30 * SQUARE[..., None]).astype(np.uint8)
    Image.fromarray(rgb).save(tmp_path / "a.png")
    detector = gp.Detector(SHAPE, check=False)
    (size,) = gp.detect(tmp_path / "a.png", check=False).size
    assert size >= 380
    for image in (rgb, Image.open(tmp_path / "a.png"), dask.array.from_array(rgb, 2)):
        for result in (gp.detect(image, check=False), detector.detect(image)):
            assert result.size.shape == () and result.size == size
    assert detector.detect([rgb, rgb]).size.tolist() == [size, size]
    assert detector.label(rgb).shape == SHAPE
    assert gp.Detector((50, 3), **KNOWN).detect(rgb).size.shape == (40,)


def test_a_palettes_colours_count_and_not_its_indices():
    picture = Image.fromarray(SQUARE.astype(np.uint8))
    picture.putpalette([255, 255, 255, 0, 0, 0])
    assert gp.largest_cluster(picture, 128) == 40 * 50 - 400
    with pytest.raises(TypeError, match=r"read\(path\)"):
        gp.largest_cluster("a.png", 128)


def test_results_go_into_pandas_and_print_as_tables():
    images = np.array([[EMPTY, SQUARE]] * 10)
    result = gp.detect(images, **KNOWN)
    assert pd.DataFrame(result.as_dict())["size"].tolist() == [0, 400] * 10
    assert len(pd.DataFrame(gp.detect(SQUARE, **KNOWN).as_dict())) == 1
    lazy = gp.detect(dask.array.from_array(images), **KNOWN)
    assert "not yet computed" in repr(lazy)
    assert pd.DataFrame(lazy.as_dict()).equals(pd.DataFrame(result.as_dict()))
    assert (
        repr(result).startswith("Detection(10 of 20 images detected")
        and len(repr(result).splitlines()) == 13
    )
    assert repr(gp.detect(EMPTY, **KNOWN)).startswith(
        "Detection(detected=False, size=0, p_value=1,"
    )
    found = gp.Detector(SHAPE, **KNOWN).clusters(images[0])
    row = pd.DataFrame(found.as_dict()).iloc[0]
    assert row[["image", "top", "right", "centroid_row", "mass"]].tolist() == [1, 10, 35, 19.5, 400]
    assert repr(found).splitlines()[1].split() == list(row.index)
    assert repr(gp.clusters(EMPTY, 1)) == "Clusters(0 found)"


def test_results_on_a_device_do_too(cupy):
    image = cupy.asarray(np.dstack([SQUARE] * 3))
    result = gp.detect(image, **KNOWN, trials=100)
    assert result and "size=400" in repr(result)
    assert pd.DataFrame(gp.clusters(image[..., 0], 1).as_dict())["size"].tolist() == [400]


def test_bfloat16():
    if not importlib.util.find_spec("torch"):
        unavailable("PyTorch is not installed")
    import torch

    assert gp.detect(torch.tensor(SQUARE).bfloat16().requires_grad_(), **KNOWN).size == 400


def test_min_size_says_that_it_overrides_a_stated_alpha():
    assert gp.Detector(SHAPE, min_size=9).alpha == 0.05
    with pytest.warns(gp.ModelWarning, match="overrides alpha"):
        gp.Detector(SHAPE, min_size=9, alpha=0.05)


def test_a_long_calibration_shows_progress_in_a_notebook(tmp_path):
    from jupyter_client.manager import KernelManager

    # The bar waits for half a second, so the trials are slowed to pass that on any machine.
    cell = """
import time, gpu_percolation as gp
from gpu_percolation._calibration import simulation
draw = simulation._draw
simulation._draw = lambda *arguments: time.sleep(0.6) or draw(*arguments)
gp.calibrate((20, 20), 0.3, trials=10, backend="numpy")
"""
    manager = KernelManager(ip="127.0.0.1", connection_file=str(tmp_path / "kernel.json"))
    manager.start_kernel()
    client = manager.client()
    try:
        client.start_channels()
        client.wait_for_ready(120)
        shown = []
        reply = client.execute_interactive(cell, timeout=120, output_hook=shown.append)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok"
    assert any("calibrating" in one["content"].get("text", "") for one in shown)
