"""`detect` on images that do not fit the exact test, and the columns of --details."""

import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import gpu_percolation as gp
from gpu_percolation._adaptive import cpu
from gpu_percolation._cli import main
from gpu_percolation._exact import nulls
from tests.helpers import cli

SHAPE = (80, 90)


@pytest.fixture(autouse=True)
def stack(tmp_path, monkeypatch, rng):
    """White noise, blurred noise, the same with an object, and white noise with a spot."""
    monkeypatch.chdir(tmp_path)
    images = rng.normal(size=(4, *SHAPE))
    images[2] += 2 * gp.square(SHAPE, 14)
    images[1:3] = ndimage.gaussian_filter(images[1:3], (0, 1, 1))
    images[3] += 50 * gp.square(SHAPE, 3)
    np.save("stack.npy", images)
    return images


def test_only_the_images_that_fail_the_check_are_judged_adaptively(stack, capsys):
    status, rows, messages = cli(capsys, "detect", "stack.npy", "--details", "--alpha", 0.01)
    assert [row["method"] for row in rows] == ["monte carlo", "adaptive", "adaptive", "adaptive"]
    assert [row["detected"] for row in rows] == [False, False, True, True]
    assert [row["p_value"] for row in rows[1:]] == list(gp.detect(stack[1:], adaptive=True).p_value)
    assert (status, messages.count("\n")) == (0, 1)
    assert "stack.npy: neighbouring pixels are correlated" in messages and "--no-check" in messages


@pytest.mark.parametrize(
    ("flag", "method", "warns"),
    [
        ("--no-check", "monte carlo", False),
        ("--flatten", "monte carlo", True),
        ("--adaptive", "adaptive", False),
    ],
)
def test_a_chosen_test_is_kept(flag, method, warns, capsys):
    _, rows, messages = cli(capsys, "detect", "stack.npy", "--details", flag)
    assert {row["method"] for row in rows} == {method} and bool(messages) == warns


def test_photos_of_many_sizes_wait_for_no_simulation(rng, capsys, monkeypatch):
    monkeypatch.setattr(nulls, "remembered", None)
    Path("photos").mkdir()
    for number in range(4):
        shape = (150 + number, 170)
        picture = rng.normal(120, 6, shape) + number % 2 * 12 * gp.square(shape, 20)
        Image.fromarray(picture.astype(np.uint8)).save(f"photos/{number}.jpg", quality=70)
    _, rows, _ = cli(capsys, "detect", "photos", "--alpha", 0.001)
    assert [row["detected"] for row in rows] == [False, True, False, True]


@pytest.mark.parametrize("details", [[], ["--details"]], ids=str)
def test_new_columns_come_last_and_only_on_request(details, stack, capsys):
    main(["detect", "stack.npy", "--adaptive", "--format", "csv", "--clusters", "c.csv", *details])
    header = capsys.readouterr().out.splitlines()[0]
    assert header == "file,frame,detected,size,p_value" + ",method,array" * len(details)
    header, *rows = csv.reader(Path("c.csv").read_text().splitlines())
    assert header[9:] == ["centroid_column", *["peak", "mass", "p_value", "array"] * len(details)]
    if details:
        found = gp.Detector(SHAPE, adaptive=True).clusters(stack)
        expected = np.c_[found.peak, found.mass, found.p_value]
        np.testing.assert_array_equal(np.array(rows)[:, 10:13].astype(float), expected)


def test_an_infinite_peak_is_null_in_json(stack, capsys):
    np.save("infinite.npy", np.where(gp.square(SHAPE, 6), np.inf, stack[0]))
    assert (
        cli(capsys, "detect", "infinite.npy", "--adaptive", "--details", "--clusters", "c.jsonl")[0]
        == 0
    )
    assert '"peak": null' in Path("c.jsonl").read_text()


def test_the_test_that_judged_most_is_saved(capsys):
    rows = cli(capsys, "detect", "stack.npy", "--save", "d.npz", "--alpha", 0.01)[1]
    assert cli(capsys, "detect", "stack.npy", "--detector", "d.npz")[1][1:] == rows[1:]


def test_power_of_the_adaptive_test(capsys):
    line = "power --adaptive --sigma 1.8 --shape 64x64 --side 16 --trials 20"
    assert cli(capsys, *line.split())[1][0]["high"] > 0.95


def test_adaptive_takes_no_noise_option(capsys):
    status, _, messages = cli(capsys, "detect", "stack.npy", "--adaptive", "--sigma", 1)
    assert status == 2 and "--adaptive cannot be combined with --sigma" in messages


def test_a_small_job_does_not_wait_for_the_compiler(stack, capsys, monkeypatch):
    expected = gp.detect(stack, adaptive=True)
    monkeypatch.setattr(cpu, "is_ready", lambda: False)
    monkeypatch.setattr(cpu, "read_edges", None)
    rows = cli(capsys, "detect", "stack.npy", "--adaptive", "--details", "--clusters", "c.csv")[1]
    np.testing.assert_allclose(
        np.log([row["p_value"] for row in rows]), np.log(expected.p_value), 0.01
    )
