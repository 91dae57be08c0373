import csv
import io
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image

import gpu_percolation as gp
from gpu_percolation._calibration import simulation
from gpu_percolation._cli import main, parser
from gpu_percolation._support import cache
from tests.helpers import COMMAND, cli, run_script

SHAPE = (80, 90)


@pytest.fixture(autouse=True)
def stack(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    images = rng.normal(0, 1.8, (3, *SHAPE)).astype(np.float32)
    images[1] += 2 * gp.square(SHAPE, 25)
    tifffile.imwrite("stack.tif", images, photometric="minisblack")
    return images


def test_detect_gives_the_librarys_answers(stack, backend, capsys):
    expected = gp.detect(stack, noise=1.8)
    status, rows, messages = cli(
        capsys, "detect", "stack.tif", "--sigma", 1.8, "--backend", backend
    )
    assert (status, messages) == (0, "")
    assert rows == [
        {
            "file": "stack.tif",
            "frame": i,
            "detected": i == 1,
            "size": expected.size[i],
            "p_value": expected.p_value[i],
        }
        for i in range(3)
    ]


def test_a_bad_file_does_not_stop_the_others(tmp_path, capsys):
    (tmp_path / "bad.png").write_text("not a picture")
    np.save("small.npy", np.zeros((9, 9)))
    status, rows, messages = cli(
        capsys, "detect", "bad.png", "missing.tif", "small.npy", "stack.tif"
    )
    assert (status, len(rows)) == (1, 4)
    assert [line.split(": ")[:2] for line in messages.splitlines()] == [
        ["error", "bad.png"],
        ["error", "missing.tif"],
    ]


@pytest.mark.parametrize(
    "line",
    [
        "detect stack.tif --alpha 5",
        "detect stack.tif --sigma 0",
        "detect stack.tif --multiscale --threshold 1",
        "detect stack.tif --object-level 3",
        "detect stack.tif --clusters out.xlsx",
        "calibrate --p 0.3",
        "calibrate --shape 9x9 --p 0.7 --trials 100 --alpha 1e-6",
        "screen -",
        "screen stack.tif --region 0,0,900,900",
        "power --sigma 1 --plot no/folder.png",
    ],
)
def test_wrong_usage(line, capsys):
    status, rows, messages = cli(capsys, *line.split())
    assert (status, rows, messages.count("\n")) == (2, [], 1)


def test_names_stay_text(tmp_path, capsys):
    names = ["=cmd().npy", '@a,"b"\r.npy', "é\x1b[2J.npy"]
    for name in names:
        np.save(name, np.zeros((9, 9)))
    main(["detect", *names, "--format", "csv"])
    rows = csv.DictReader(io.StringIO(capsys.readouterr().out, newline=""))
    assert [row["file"] for row in rows] == [f"'{names[0]}", f"'{names[1]}", names[2]]
    assert [row["file"] for row in cli(capsys, "detect", *names)[1]] == names
    main(["detect", *names])
    assert "\x1b" not in capsys.readouterr().out


def test_sigma_for_whole_numbers(stack, capsys):
    pixels = np.rint(100 + 10 * stack).astype(np.uint8)
    np.save("bytes.npy", pixels)
    _, rows, messages = cli(capsys, "detect", "bytes.npy", "--sigma", 18)
    assert [row["detected"] for row in rows] == [
        False,
        True,
        False,
    ] and "--background-level" in messages
    _, rows, messages = cli(
        capsys,
        "detect",
        "bytes.npy",
        "--sigma",
        18,
        "--background-level",
        100,
        "--object-level",
        110,
    )
    assert ([row["size"] for row in rows], messages) == (
        gp.largest_cluster(pixels, 105).tolist(),
        "",
    )


def test_masks_empty_images_and_everything_that_can_be_saved(stack, tmp_path, rng, capsys):
    (tmp_path / "empty").mkdir()
    for number in range(40):
        np.save(f"empty/{number}.npy", rng.normal(0, 1.8, SHAPE))
    Image.fromarray(np.indices(SHAPE)[1] < 45).save("mask.png")
    saving = ["--save", "d.npz", "--clusters", "c.csv", "--labels", "l", "--overlays", "o"]
    status, rows, _ = cli(
        capsys, "detect", "stack.tif", "--empty", "empty", "--exclude", "mask.png", *saving
    )
    assert status == 0 and rows[1]["detected"]
    assert cli(capsys, "detect", "stack.tif", "--detector", "d.npz")[1] == rows
    labels = tifffile.imread("l/stack.tif.1.labels.tif")
    table = [
        row
        for row in csv.DictReader((tmp_path / "c.csv").read_text().splitlines())
        if row["frame"] == "1"
    ]
    assert [int(row["size"]) for row in table] == np.bincount(labels.ravel())[1:].tolist()
    assert not labels[:, :45].any()
    overlay = np.asarray(Image.open("o/stack.tif.1.overlay.png"))
    assert (overlay[..., 0] != overlay[..., 1])[20:60, 40:70].sum() > 50


def test_the_sample_cells_beads_and_stars_are_found(data, tmp_path, capsys):
    for name, least, most in (
        ("cells_sparse.tif", 17, 30),
        ("beads_noisy.tif", 30, 60),
        ("ccd_stars_overscan.fits", 3, 30),
    ):
        cli(
            capsys, "detect", data / name, "--flatten", "--black-share", 0.02, "--clusters", "c.csv"
        )
        frames = [
            row["frame"] for row in csv.DictReader((tmp_path / "c.csv").read_text().splitlines())
        ]
        assert least <= frames.count("0") <= most


def test_a_second_run_simulates_nothing_and_a_bad_cache_costs_only_time(
    tmp_path, monkeypatch, capsys
):
    def run(folder):
        cache._recent.clear()
        monkeypatch.setenv("GPU_PERCOLATION_CACHE", str(folder))
        return cli(capsys, "detect", "stack.tif", "--trials", 500)

    first = run(tmp_path / "cache")
    assert run(tmp_path / "stack.tif" / "cannot be made") == first
    for path in (tmp_path / "cache").iterdir():
        path.write_bytes(b"damaged")
    assert run(tmp_path / "cache") == first
    monkeypatch.delattr(simulation, "simulate")
    assert run(tmp_path / "cache") == first


def test_concurrent_runs_share_a_cache(tmp_path):
    environment = os.environ | {"GPU_PERCOLATION_CACHE": str(tmp_path / "cache")}
    runs = [
        subprocess.Popen([*COMMAND, "detect", "stack.tif"], env=environment, stdout=subprocess.PIPE)
        for _ in range(3)
    ]
    assert len({run.communicate()[0] for run in runs}) == 1
    assert {run.returncode for run in runs} == {0} and len(
        list((tmp_path / "cache").iterdir())
    ) == 1


@pytest.mark.parametrize("how", [[], ["--sweep"]])
def test_calibrate_prints_sizes_with_their_uncertainty(how, capsys):
    exclude = np.indices(SHAPE)[1] < 45
    Image.fromarray(exclude).save("mask.png")
    _, rows, _ = cli(
        capsys,
        "calibrate",
        "--exclude",
        "mask.png",
        "--p",
        0.2,
        0.39,
        "--alpha",
        0.05,
        1e-6,
        "--trials",
        2000,
        *how,
    )
    assert [row["method"] for row in rows] == ["monte carlo", "tail bound"] * 2
    for row in rows:
        precise = gp.calibrate(SHAPE, row["p"], exclude=exclude, seed=3).critical_size(row["alpha"])
        assert row["low"] - 1 <= precise <= row["high"] + 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_ctrl_c_leaves_no_file(tmp_path):
    import pty
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    line = "calibrate --shape 450x450 --p 0.39 --trials 50000000 --save out.npz --backend cpu"
    run = subprocess.Popen([*COMMAND, *line.split()], stderr=theirs)
    try:
        os.close(theirs)
        shown = b""
        while b"calibrating" not in shown:
            shown += os.read(ours, 1000)
        run.send_signal(signal.SIGINT)
        assert run.wait(60) == 130
    finally:
        run.kill()
        run.wait()
        os.close(ours)
    assert [path.name for path in tmp_path.iterdir()] == ["stack.tif"]


def test_power(capsys):
    _, rows, _ = cli(
        capsys, "power", "--shape", "64x64", "--sigma", 1.8, "--trials", 100, "--plot", "p.png"
    )
    side, _ = gp.smallest_square((64, 64), 1.8, trials=100)
    assert [row["side"] for row in rows if row["smallest"]] == [side] and Image.open(
        "p.png"
    ).width > 300
    Image.fromarray(gp.square((64, 64), side).astype(np.uint8) * 255).save("clean.png")
    (own,) = cli(capsys, "power", "clean.png", "--sigma", 1.8, "--trials", 100, "--plot", "p.svg")[
        1
    ]
    assert own["rate"] == next(row["rate"] for row in rows if row["smallest"])


def test_demo(capsys):
    status, rows, _ = cli(capsys, "demo")
    assert (status, [row["detected"] for row in rows]) == (0, [True, False])
    assert Image.open("demo.png").width > 1000


@pytest.mark.parametrize("command", parser._COMMANDS)
def test_every_help_has_examples_that_parse(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    examples = capsys.readouterr().out.partition("examples:\n")[2].splitlines()
    assert {
        parser.build().parse_args(line.partition("<")[0].split()[1:]).command for line in examples
    } == {command}


def test_help_and_import_load_nothing_heavy():
    program = (
        "import sys, gpu_percolation._cli as c; c.parser.build(); "
        "print({'numpy', 'numba', 'cupy'} & set(sys.modules))"
    )
    assert run_script("-c", program).strip() == "set()"
    assert run_script("-m", "gpu_percolation", "--version").split() == [
        "gpu-percolation",
        gp.__version__,
    ]
