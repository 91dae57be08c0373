"""The command destroys nothing, finishes its files, and ignores no option in silence."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpu_percolation as gp
from tests.helpers import COMMAND, cli
from tests.video.scenes import encode, visits

NOISE = np.random.default_rng(0).normal(0, 1, (40, 32, 32))


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("v.npy", NOISE[:3] + 3 * gp.square((32, 32), 14))
    Image.fromarray(gp.square((32, 32), 14).astype(np.uint8)).save("v.png")
    Path("old.csv").write_text("precious")
    Path("link.npy").symlink_to("v.npy")
    encode("v.mp4", visits(30, []))
    gp.Detector((120, 160), noise=2, trials=100, check=False).save("d.npz")


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("detect v.npy --save v.npy", 2, "would replace the input v.npy"),
        ("detect v.npy --save link.npy", 2, "would replace the input"),
        ("detect --save v.png v.npy", 2, "would replace an image"),
        ("detect v.npy --exclude v.p?g --save v.png", 2, "would replace the input v.png"),
        ("detect v.npy --detector absent.npz", 1, "absent.npz: No such file"),
        ("detect . --save v.npy", 2, "would replace the input"),
        ("detect v.png --empty v.npy --save v.npy", 2, "would replace the input"),
        ("detect v.npy --save old.csv --clusters old.csv", 2, "the file of --save"),
        ("power v.png --sigma 1 --plot v.png", 2, "would replace the input"),
        ("calibrate --exclude v.png --p 0.3 --save v.png", 2, "would replace the input"),
        ("screen v.png --plot v.png", 2, "would replace the input"),
        ("detect absent.npy --clusters old.csv", 1, "no such file"),
        ("screen v.mp4 --region 0,0,999,999 --events old.csv", 2, "within the frame"),
        ("detect v.npy --clusters old.csv --overlays v.png/x", 2, "v.png is a file"),
        ("detect v.npy --clusters c.txt", 2, "must end in .csv or .jsonl"),
        ("detect v.npy --save .", 2, "it is a folder"),
        ("detect v.npy v.png --polarity either --threshold 1", 2, "use --black-share"),
        ("detect v.npy v.png --alpha 1e-300 --no-check", 2, "too small"),
        ("detect v.npy v.png --sigma 1 --object-level 0", 2, "--object-level"),
    ],
)
def test_a_run_that_cannot_work_says_so_once_and_changes_nothing(line, status, message, capsys):
    before = contents()
    result = cli(capsys, *line.split())
    errors = [one for one in result[2].splitlines() if one.startswith("error")]
    assert (result[0], len(errors)) == (status, 1) and message in errors[0], result
    assert contents() == before


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_write_error_names_the_users_path(capsys):
    Path("full.csv").symlink_to("/dev/full")
    status, _, messages = cli(capsys, "detect", "v.npy", "--sigma", 1, "--clusters", "full.csv")
    assert status == 1 and "cannot write full.csv: No space left" in messages


def test_a_mask_that_was_a_label_image_is_kept(capsys):
    assert cli(capsys, "detect", "v.npy", "--sigma", 1, "--labels", "out")[0] == 0
    mask = "--exclude", "out/v.npy.0.labels.tif"
    status, _, messages = cli(capsys, "detect", "v.npy", *mask, "--labels", "out")
    assert status == 2 and "would replace out/v.npy.0.labels.tif" in messages


def test_an_empty_value_is_refused(capsys):
    with pytest.raises(SystemExit):
        cli(capsys, "detect", "v.npy", "--exclude=")
    assert "--exclude/--mask: it is empty" in capsys.readouterr().err


def test_empty_frames_may_be_a_pattern_of_videos_and_need_no_part(capsys):
    Path("run/later").mkdir(parents=True)
    np.savez("run/a.npz", frames=visits(1, [(0, 0)]))
    np.save("dark.npy", visits(30, [], seed=1))
    encode("v.mp4", visits(30, [], seed=2), pixel_format="yuvj420p")  # In the arrays' full range.
    empties = "--empty", "v.mp?", "--empty", "dark.npy", "--polarity", "dark"
    status, (row,), messages = cli(capsys, "detect", "run", "--select", "frames", *empties)
    assert status == 0 and row["detected"] and "run/later are not searched" in messages
    # The visitor is 24 pixels square, and the noise that touches it adds a fringe.
    assert 24**2 <= row["size"] < 30**2 and "warning" not in messages


def test_a_picture_with_a_stated_level_is_not_rescaled(capsys):
    Image.fromarray(100 + gp.square((32, 32), 14).astype(np.uint8)).save("v.png")
    options = "--sigma", 0.5, "--background-level", 100, "--trials", 40
    assert cli(capsys, "power", "v.png", *options)[1][0]["rate"] == 1


def test_files_are_finished_when_the_reader_has_gone():
    reading, writing = os.pipe()
    os.close(reading)
    line = ["detect", "v.npy", "link.npy", "--sigma", "1", "--clusters", "c.csv", "--save", "s.npz"]
    assert subprocess.run([*COMMAND, *line], stdout=writing, stderr=writing).returncode == 0
    os.close(writing)
    assert len(Path("c.csv").read_text().splitlines()) == 7 and gp.Detector.load("s.npz")


def test_empty_repeats_takes_video_and_warns_of_a_shells_pattern(capsys):
    Path("darks").mkdir()
    for number in range(2):
        np.save(f"darks/{number}.npy", NOISE[20 * number : 20 * number + 20])
    both = cli(capsys, "detect", "v.npy", "--empty", "darks/0.npy", "--empty", "darks/1.npy")
    assert both == cli(capsys, "detect", "v.npy", "--empty", "darks") and "took only" not in both[2]
    assert (
        "took only darks/0.npy"
        in cli(capsys, "detect", "--empty", "darks/0.npy", "darks/1.npy", "v.npy")[2]
    )
    np.save("visit.npy", visits(1, [(0, 0)]))
    status, (row,), _ = cli(capsys, "detect", "visit.npy", "--empty", "v.mp4", "--polarity", "dark")
    assert status == 0 and row["detected"]


def test_no_detector_is_saved_for_many_shapes(capsys):
    np.savez("many.npz", *(NOISE[0, :side] for side in range(10, 28)))
    status, rows, messages = cli(
        capsys, "detect", "many.npz", "--sigma", 1, "--trials", 200, "--save", "s.npz"
    )
    assert (
        (status, len(rows)) == (2, 18)
        and "these have 18" in messages
        and not Path("s.npz").exists()
    )


@pytest.mark.parametrize(
    ("line", "unused"),
    [
        ("screen v.mp4 --detector d.npz --alpha 0.01 --connectivity 8", "alpha connectivity"),
        ("screen v.mp4 --pixel-format nv12 --fps 5 --pad 2 --gap 1", "pixel-format fps pad gap"),
        ("screen v.mp4 --timeout 1 --reconnect inf", "reconnect timeout"),
        ("detect v.npy --multiscale --sigma 1 --trials 200", "sigma"),
        ("detect v.npy --min-size 9 --alpha 0.05 --trials 200", "alpha"),
        ("detect v.npy --min-size 9 --trials 200", ""),
        ("calibrate --shape 9x9 --sweep --backend cuda --trials 2000", "backend"),
    ],
)
@pytest.mark.filterwarnings("ignore::gpu_percolation.ModelWarning")
def test_an_option_without_effect_gets_a_warning(line, unused, capsys):
    status, rows, messages = cli(capsys, *line.split())
    warned = [one.split()[1][2:] for one in messages.splitlines() if "is not used: " in one]
    assert (status, bool(rows), warned) == (0, True, unused.split())
    assert "overrides" not in messages


def test_a_seed_beside_a_saved_detector_and_a_repeated_option(capsys):
    np.save("w.npy", np.zeros((120, 160)))
    line = "detect w.npy --detector v.npy --detector d.npz --seed 1 --no-check"
    status, _, messages = cli(capsys, *line.split())
    assert status == 0 and "--seed is not used" in messages and "given 2 times" in messages


def test_the_power_plot_states_its_setting(capsys):
    import matplotlib

    line = "power --sigma 0.7 --shape 30x40 --rate 0.9 --trials 30 --plot p.svg"
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert cli(capsys, *line.split())[0] == 0
    assert all(text in Path("p.svg").read_text() for text in ("30×40", "σ = 0.7", "target: 0.9"))
